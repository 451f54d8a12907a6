"""``python -m samem``: analyse the PBC data, by default or as the paper did."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence

import samem
from samem.exceptions import OptionError, SAMEMWarning

FORMULA = "log(bili) ~ gender + drug + s(time) + s(log(SGOT)) + (1|id)"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        prog="python -m samem",
        description="Find subgroups of bilirubin trajectories in the Mayo Clinic PBC trial.",
    )
    parser.add_argument(
        "--paper",
        action="store_true",
        help="run the analysis of Bo and Zhang, and print it beside their published results",
    )
    parser.add_argument("--report", metavar="FILE", help="also write an HTML report to FILE")
    parser.add_argument("--version", action="version", version=f"samem {samem.__version__}")
    options = parser.parse_args(arguments)
    path = options.report
    if path is not None:
        from samem.reporting.report import check_path

        try:
            check_path(path)
        except OptionError as error:
            parser.error(str(error))

    if options.paper:
        from samem.paper import Reproduction

        print(paper := Reproduction())
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SAMEMWarning)  # the summary's notes repeat each one
            results = samem.from_formula(FORMULA, data=samem.datasets.load_pbc()).fit()
        print(results.summary())
    if path is not None:
        try:
            if options.paper:
                from samem.persistence.files import replacing

                with replacing(path) as file:
                    file.write(paper.as_html().encode())
            else:
                results.report(path)
        except OSError as error:
            parser.exit(1, f"Cannot write the report: {error}\n")
        print(f"\nThe report is in {path}")


if __name__ == "__main__":
    main()
