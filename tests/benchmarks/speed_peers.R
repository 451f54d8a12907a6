# Time one fit in R: Rscript speed_peers.R PROGRAM DATA.csv SEED
# Prints JSON: the seconds, the peak memory in MB, and any label per subject.
suppressPackageStartupMessages({
  library(flexmix)
  library(splines)
})

arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[2])
set.seed(as.integer(arguments[3]))
is_binary <- "z" %in% names(cohort) && all(cohort$y %in% 0:1)
formula <- if (is_binary) {
  cbind(y, 1 - y) ~ u + bs(x, df = 5) + bs(z, df = 5) | id
} else {
  y ~ u + bs(x1, df = 5) + bs(x2, df = 5) + bs(x3, df = 5) | id
}
driver <- FLXMRglm(family = if (is_binary) "binomial" else "gaussian")
if (arguments[1] == "glmmTMB") invisible(loadNamespace("glmmTMB"))
if (arguments[1] == "lmer") invisible(loadNamespace("lme4"))

seconds <- system.time(
  model <- switch(arguments[1],
    "flexmix search" = getModel(
      stepFlexmix(formula, data = cohort, model = driver, k = 1:5, nrep = 3, verbose = FALSE), "BIC"
    ),
    "flexmix mixed" = flexmix(formula, data = cohort, k = 4, model = FLXMRlmm(random = ~1)),
    lmer = summary(lme4::lmer(y ~ bs(time, df = 5) + (1 + time | id), cohort, REML = FALSE)),
    glmmTMB = glmmTMB::glmmTMB(y ~ u + bs(x, df = 5) + bs(z, df = 5) + (1 | id), cohort, binomial)
  )
)[["elapsed"]]

peak <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(jsonlite::toJSON(
  list(
    seconds = seconds,
    memory = as.numeric(gsub("\\D", "", peak)) * 1024 / 1e6,
    labels = if (is(model, "flexmix")) clusters(model)[!duplicated(cohort$id)] else list()
  ),
  auto_unbox = TRUE
))
