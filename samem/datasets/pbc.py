"""The Mayo Clinic trial in primary biliary cholangitis."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

from samem.exceptions import OptionError

DAYS_A_YEAR = 365.25


def load_pbc(cohort: str = "all") -> pd.DataFrame:
    """Load the visits of the Mayo Clinic trial in primary biliary cholangitis (PBC).

    Parameters
    ----------
    cohort : {"all", "paper"}
        ``"all"`` is the 312 patients and their 1,945 visits. ``"paper"`` is the 62 patients
        and 687 visits that Bo and Zhang analyse: those with more than 8 visits and no missing
        value other than cholesterol.

    Returns
    -------
    pandas.DataFrame
        A row a visit, ordered by patient and time.

        ====================================== ===================================================
        ``id``                                 patient number
        ``time``                               years since enrolment
        ``bili``                               serum bilirubin, mg/dl
        ``gender``                             male (the reference) or female
        ``drug``                               placebo (the reference) or D-penicillamine
        ``age``                                years, at enrolment
        ``SGOT``                               aspartate aminotransferase, U/ml
        ``prothrombin``                        prothrombin time, seconds
        ``albumin``                            serum albumin, g/dl
        ``alkaline``                           alkaline phosphatase, U/l
        ``platelets``                          platelet count
        ``cholesterol``                        serum cholesterol, mg/dl
        ``ascites, hepatomegaly, spiders``     1 if present, 0 if not
        ``edema``                              0 none, 0.5 untreated or resolved, 1 despite
                                               diuretics
        ``stage``                              histologic stage, 1 to 4
        ``followup``                           years from enrolment to the end of follow-up
        ``status``                             at that end: 0 censored, 1 transplant, 2 dead
        ``older``                              paper's cohort only: 1 if ``age`` is above its
                                               median over the cohort's visits, 48.47
        ====================================== ===================================================

    Notes
    -----
    The data are ``pbcseq`` from R's survival package 3.5-3 (LGPL >= 2). See Murtaugh et al.
    (1994), Hepatology 20:126-134, and Therneau and Grambsch (2000).

    Examples
    --------
    >>> from samem.datasets import load_pbc
    >>> pbc = load_pbc()
    >>> pbc["id"].nunique(), len(pbc)
    (312, 1945)
    """
    if not isinstance(cohort, str) or cohort not in ("all", "paper"):
        raise OptionError(f"There is no cohort {cohort!r}. Use 'all' or 'paper'.")
    with files("samem.datasets").joinpath("pbcseq.csv").open("rb") as file:
        raw = pd.read_csv(file)
    visits = pd.DataFrame(
        {
            "id": raw["id"],
            "time": raw["day"] / DAYS_A_YEAR,
            "bili": raw["bili"],
            "gender": pd.Categorical.from_codes(
                raw["sex"].map({"m": 0, "f": 1}), ["male", "female"]
            ),
            "drug": pd.Categorical.from_codes(raw["trt"], ["placebo", "D-penicillamine"]),
            "age": raw["age"],
            "SGOT": raw["ast"],
            "prothrombin": raw["protime"],
            "albumin": raw["albumin"],
            "alkaline": raw["alk.phos"],
            "platelets": raw["platelet"],
            "cholesterol": raw["chol"],
            "ascites": raw["ascites"],
            "hepatomegaly": raw["hepato"],
            "spiders": raw["spiders"],
            "edema": raw["edema"],
            "stage": raw["stage"],
            "followup": raw["futime"] / DAYS_A_YEAR,
            "status": raw["status"],
        }
    )
    return visits if cohort == "all" else _paper_cohort(visits)


def _paper_cohort(visits: pd.DataFrame) -> pd.DataFrame:
    complete = visits.drop(columns="cholesterol").notna().all(axis=1).groupby(visits["id"])
    keep = complete.transform("all") & (complete.transform("size") > 8)
    cohort = visits[keep].reset_index(drop=True)
    return cohort.assign(older=(cohort["age"] > cohort["age"].median()).astype("int64"))
