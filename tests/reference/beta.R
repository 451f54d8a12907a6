# Beta regression with one subgroup, on a proportion added to discrete.csv. Writes beta.json.
library(splines)
source("common.R")

set.seed(3)
cohort <- read.csv("discrete.csv")
n <- max(cohort$id)
mean <- with(cohort, plogis(0.5 * u + sin(3 * x) - 0.7 + 0.7 * rnorm(n)[id] +
  0.3 * rnorm(n)[id] * w + 0.8 * rnorm(n)[id] * (x - 0.5)))
cohort$share <- round(pmin(pmax(rbeta(nrow(cohort), 20 * mean, 20 * (1 - mean)), 1e-4), 0.9999), 4)

by_tmb <- function(random) {
  formula <- as.formula(paste("share ~ u + bs(x, df = 3) +", random))
  model <- glmmTMB::glmmTMB(formula, cohort, glmmTMB::beta_family)
  list(
    llf = as.numeric(logLik(model)), u = glmmTMB::fixef(model)$cond[["u"]],
    se = sqrt(vcov(model)$cond["u", "u"]), dispersion = sigma(model)
  )
}
store(
  list(share = cohort$share, "(1|id)" = by_tmb("(1|id)"), "(1 + x + w|id)" = by_tmb("(1 + x + w|id)")),
  "glmmTMB", "beta"
)
