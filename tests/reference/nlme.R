# Maximum-likelihood fits with one subgroup a term. Writes nlme.json and milk.csv.
# bs(x, df = 5) and the intercept span the same curves as samem's s(x, df=6).
library(nlme)
library(splines)
source("common.R")

ROW_STEP <- 20 # Fitted values are kept for every 20th row.

milk <- with(Milk, data.frame(
  id = as.character(Cow), time = Time, diet = as.character(Diet), protein = protein
))
write.csv(milk, "milk.csv", row.names = FALSE, quote = FALSE)

cohorts <- list(
  pbc = list(
    data = read_pbc(),
    fixed = log(bili) ~ gender + drug + bs(time, df = 5) + bs(log_sgot, df = 5),
    linear = c(
      "gender[T.female]" = "genderfemale", "drug[T.D-penicillamine]" = "drugD-penicillamine"
    )
  ),
  milk = list(
    data = milk,
    fixed = protein ~ diet + bs(time, df = 5),
    linear = c("diet[T.barley+lupins]" = "dietbarley+lupins", "diet[T.lupins]" = "dietlupins")
  )
)

fit <- function(cohort, random = NULL, correlation = NULL) {
  cohort <- cohorts[[cohort]]
  arguments <- list(cohort$fixed, data = cohort$data, correlation = correlation, method = "ML")
  mixed <- !is.null(random)
  model <- if (mixed) {
    control <- lmeControl(maxIter = 500, msMaxIter = 500, niterEM = 100)
    do.call(lme, c(arguments, list(random = list(id = random), control = control)))
  } else {
    do.call(gls, arguments)
  }
  coefficients <- if (mixed) fixef(model) else coef(model)
  rows <- seq(1, nrow(cohort$data), ROW_STEP)
  result <- list(
    llf = as.numeric(logLik(model)),
    linear = lapply(cohort$linear, function(name) coefficients[[name]]),
    scale = model$sigma^2,
    fitted = as.numeric(fitted(model))[rows]
  )
  if (!is.null(correlation)) {
    structure <- model$modelStruct$corStruct
    result$dep_params <- as.numeric(coef(structure, unconstrained = FALSE))
  }
  if (mixed) {
    effects <- ranef(model)[as.character(unique(cohort$data$id)), , drop = FALSE]
    result$cov_re <- as.numeric(getVarCov(model))
    result$random_effects <- unname(as.list(effects)) # Subjects in order of first appearance.
  }
  result
}

ar1 <- function(value = 0.3, ...) corAR1(value, ~ 1 | id, ...)
car1 <- function(value = 0.3, ...) corCAR1(value, ~ time | id, ...)
exchangeable <- function(value = 0.3, ...) corCompSymm(value, ~ 1 | id, ...)

store(list(
  row_step = ROW_STEP,
  pbc = list(
    intercept = fit("pbc", ~1),
    slopes = fit("pbc", ~time),
    uncorrelated_slopes = fit("pbc", pdDiag(~time)),
    intercept_ar1 = fit("pbc", ~1, ar1()),
    intercept_car1 = fit("pbc", ~1, car1()),
    slopes_ar1 = fit("pbc", ~time, ar1()),
    intercept_fixed_ar1 = fit("pbc", ~1, ar1(0.5, fixed = TRUE)),
    intercept_fixed_car1 = fit("pbc", ~1, car1(0.5, fixed = TRUE)),
    intercept_fixed_exchangeable = fit("pbc", ~1, exchangeable(fixed = TRUE)),
    independence = fit("pbc"),
    ar1 = fit("pbc", NULL, ar1()),
    car1 = fit("pbc", NULL, car1()),
    fixed_ar1 = fit("pbc", NULL, ar1(0.5, fixed = TRUE)),
    fixed_car1 = fit("pbc", NULL, car1(0.5, fixed = TRUE)),
    fixed_exchangeable = fit("pbc", NULL, exchangeable(fixed = TRUE)),
    exchangeable = fit("pbc", NULL, exchangeable())
  ),
  milk = list(
    intercept = fit("milk", ~1),
    slopes = fit("milk", ~time),
    intercept_ar1 = fit("milk", ~1, ar1()),
    intercept_car1 = fit("milk", ~1, car1())
  )
), "nlme")
