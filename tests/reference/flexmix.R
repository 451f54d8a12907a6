# A mixture of two curves whose membership follows a logit, with one error variance and no
# random effects. Writes the simulated cohort, concomitant.csv, and the fit, flexmix.json.
library(flexmix)
library(splines)
source("common.R")

set.seed(1)
n <- 300
subjects <- data.frame(id = 1:n, age = round(rnorm(n), 3), treated = rbinom(n, 1, 0.5))
second <- runif(n) < plogis(-1 + subjects$age + 0.8 * subjects$treated)
cohort <- subjects[rep(1:n, sample(3:6, n, replace = TRUE)), ]
cohort$x <- round(runif(nrow(cohort)), 3)
signal <- ifelse(second[cohort$id], 1 - 2 * cohort$x, sin(pi * cohort$x) - 0.5)
cohort$y <- round(signal + rnorm(nrow(cohort), sd = 0.6), 3)
write.csv(cohort, "concomitant.csv", row.names = FALSE, quote = FALSE)

model <- stepFlexmix(
  y ~ bs(x, df = 5) | id, data = cohort, k = 2, nrep = 5, verbose = FALSE,
  model = FLXMRglmfix(varFix = TRUE), concomitant = FLXPmultinom(~ age + treated),
  control = list(tolerance = 1e-12, iter.max = 1000)
)

probabilities <- posterior(model)[!duplicated(cohort$id), ]
by_size <- order(colSums(probabilities), decreasing = TRUE)
logits <- parameters(model, which = "concomitant")
store(list(
  llf = as.numeric(logLik(model)),
  scale = parameters(model)["sigma", 1]^2,
  coef = setNames(
    as.list(logits[, by_size[2]] - logits[, by_size[1]]), c("Intercept", "age", "treated")
  ),
  posterior = probabilities[, by_size[2]]
), "flexmix")
