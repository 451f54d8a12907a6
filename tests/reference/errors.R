# Standard errors of every family, with one subgroup. Reads discrete.csv; writes errors.json.
# Each entry has `robust`, the sandwich by subject that samem reports, and where a package fits the
# mixed model, `model`, that package's own errors from the information alone.
library(splines)
library(survival)
source("common.R")

cohort <- read.csv("discrete.csv")
X <- model.matrix(~ u + w + bs(x, df = 3), cohort)
cohort$B <- X[, 4:6] <- scale(X[, 4:6], scale = FALSE) # as samem's curves average zero
model_of <- function(left, more = "(1|id)") as.formula(paste(left, "~ u + w + B +", more))
errors <- function(covariance) as.list(sqrt(diag(as.matrix(covariance)))[c("u", "w")])

# These packages give no sandwich, so it comes from R's densities, summed over a fine grid.
# The parameters are the coefficients, the random intercept's variance, and then the shape.
by_subject <- function(p, log_density) {
  grid <- seq(-6, 6, 0.2)
  eta <- outer(drop(X %*% p[1:6]), sqrt(p[7]) * grid, "+")
  rows <- matrix(log_density(eta, p[-(1:7)]), nrow(X))
  drop(log(exp(rowsum(rows, cohort$id)) %*% (0.2 * dnorm(grid))))
}
sandwich <- function(log_density, shape = c(), start = c(0, 0.5, 0, 0, 0, 0, 0.5)) {
  total <- function(p) -sum(by_subject(p, log_density))
  lower <- c(rep(-Inf, 6), rep(0.01, 1 + length(shape)))
  p <- nlminb(c(start, shape), total, lower = lower, control = list(rel.tol = 1e-13))$par
  scores <- numDeriv::jacobian(by_subject, p, log_density = log_density)
  influence <- solve(numDeriv::hessian(total, p), t(scores))
  if (length(shape) > 1) { # an ordinal response's thresholds, which take in the intercept
    cuts <- apply(rbind(-influence[1, ], influence[-(1:7), ]), 2, cumsum)
    return(c(as.list(setNames(sqrt(rowSums(influence^2))[c(2, 3, 7)], c("u", "w", "Intercept"))),
      setNames(as.list(sqrt(rowSums(cuts^2))), c("0|1", "1|2", "2|3"))))
  }
  as.list(setNames(sqrt(rowSums(influence^2))[-c(1, 4:6)], c("u", "w", "Intercept", names(shape))))
}

by_glmer <- function(left, family, log_density, more = "(1|id)") {
  control <- lme4::glmerControl("bobyqa", tolPwrss = 1e-12)
  model <- lme4::glmer(model_of(left, more), cohort, family, nAGQ = 25, control = control)
  list(model = errors(vcov(model)), robust = sandwich(log_density))
}
binary <- function(link) {
  family <- binomial(link)
  by_glmer("binary", family, function(eta, shape) dbinom(cohort$binary, 1, family$linkinv(eta), TRUE))
}
by_tmb <- function(left, family, log_density, shape, ...) {
  model <- glmmTMB::glmmTMB(model_of(left), cohort, family, ...)
  list(model = errors(vcov(model)$cond), robust = sandwich(log_density, shape))
}
results <- with(cohort, list(
  logit = binary("logit"), probit = binary("probit"), cloglog = binary("cloglog"),
  trials = by_glmer("cbind(hits, misses)", binomial, function(eta, shape) {
    dbinom(hits, hits + misses, plogis(eta), TRUE)
  }),
  poisson = by_glmer("count", poisson, function(eta, shape) dpois(count, weeks * exp(eta), TRUE),
    more = "offset(log(weeks)) + (1|id)"
  ),
  negbin = by_tmb("lumpy", glmmTMB::nbinom2, function(eta, shape) {
    dnbinom(lumpy, 1 / shape, mu = exp(eta), log = TRUE)
  }, c(dispersion = 0.5)),
  zip = by_tmb("sparse", poisson, function(eta, shape) {
    log(shape * (sparse == 0) + (1 - shape) * dpois(sparse, exp(eta)))
  }, c(zero_inflation = 0.25), ziformula = ~1),
  ordinal = list(
    model = errors(vcov(ordinal::clmm(model_of("ordered(grade)"), data = cohort, nAGQ = 25))),
    robust = sandwich(function(eta, shape) {
      cuts <- c(-Inf, 0, cumsum(shape), Inf)
      log(plogis(cuts[grade + 2] - eta) - plogis(cuts[grade + 1] - eta))
    }, c(1, 1))
  ),
  censored = list(robust = sandwich(function(eta, shape) {
    z <- (score - eta) / sqrt(shape)
    log((score == -1) * pnorm(z) + (score == 2) * pnorm(-z) +
      (score > -1 & score < 2) * dnorm(z) / sqrt(shape))
  }, c(error = 1)))
))

# Three random effects, by Laplace's approximation: each subject's score is glmmTMB's own gradient.
formula <- model_of("cbind(hits, misses)", "(1 + x + w|id)")
model <- glmmTMB::glmmTMB(formula, cohort, binomial)
gradient <- function(rows) {
  parts <- glmmTMB::glmmTMB(formula, cohort[rows, ], binomial, doFit = FALSE)
  objective <- TMB::MakeADFun(parts$data.tmb, parts$parameters, parts$mapArg,
    random = parts$randomArg, DLL = "glmmTMB", silent = TRUE
  )
  drop(objective$gr(model$fit$par))
}
scores <- gradient(TRUE) - sapply(unique(cohort$id), function(id) gradient(cohort$id != id))
influence <- vcov(model, full = TRUE) %*% scores
results$laplace <- list(model = errors(vcov(model)$cond), robust = errors(tcrossprod(influence)))

# Without random effects, survreg gives the censored sandwich itself.
cohort$seen <- with(cohort, Surv(ifelse(score == -1, NA, score), ifelse(score == 2, NA, score),
  type = "interval2"
))
model <- survreg(seen ~ u + w + B, cohort, dist = "gaussian", cluster = id)
results$tobit <- list(robust = errors(vcov(model)))

# Gaussian: CR2 is the sandwich with Bell and McCaffrey's correction for leverage.
cohort$visit <- ave(cohort$id, cohort$id, FUN = seq_along)
by_lme <- function(random, ...) {
  model <- nlme::lme(score ~ u + w + B, cohort, random, method = "ML", ...)
  list(model = errors(vcov(model)), robust = errors(clubSandwich::vcovCR(model, type = "CR2")))
}
results$gaussian <- by_lme(~ 1 | id)
results$slopes <- by_lme(~ 1 + w | id)
results$ar1 <- by_lme(~ 1 | id, correlation = nlme::corAR1(form = ~ visit | id))
few <- cohort[cohort$id <= 20, ]
both <- function(model) {
  sapply(c("CR0", "CR2"), simplify = FALSE, function(type) {
    errors(clubSandwich::vcovCR(model, few$id, type))
  })
}
results$twenty <- both(nlme::lme(score ~ u + w, few, ~ 1 | id, method = "ML"))
results$twenty_independent <- both(lm(score ~ u + w, few))

# An event: a log hazard ratio is minus survreg's coefficient over its scale.
raw <- read.csv("../../samem/datasets/pbcseq.csv")
patients <- raw[!duplicated(raw$id), ]
results$weibull <- sapply(c(transplant = 1, death = 2), simplify = FALSE, function(cause) {
  model <- survreg(Surv(futime, status == cause) ~ trt + age, patients, robust = TRUE)
  slopes <- cbind(0, -diag(2), coef(model)[2:3]) / model$scale
  unname(sqrt(diag(slopes %*% vcov(model) %*% t(slopes))))
})
store(results, "lme4", "errors")
