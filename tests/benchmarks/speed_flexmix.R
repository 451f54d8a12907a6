# Time one flexmix fit of Case III: Rscript speed_flexmix.R {search|mixed} DATA.csv SEED
# Prints JSON: the seconds, the peak memory in MB, and a label a subject.
suppressPackageStartupMessages({
  library(flexmix)
  library(splines)
})

arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[2])
set.seed(as.integer(arguments[3]))
formula <- y ~ u + bs(x1, df = 5) + bs(x2, df = 5) + bs(x3, df = 5) | id

seconds <- system.time(
  model <- switch(arguments[1],
    search = getModel(
      stepFlexmix(formula, data = cohort, k = 1:5, nrep = 3, verbose = FALSE), "BIC"
    ),
    mixed = flexmix(formula, data = cohort, k = 4, model = FLXMRlmm(random = ~1))
  )
)[["elapsed"]]

peak <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(jsonlite::toJSON(
  list(
    seconds = seconds,
    memory = as.numeric(gsub("\\D", "", peak)) * 1024 / 1e6,
    labels = clusters(model)[!duplicated(cohort$id)]
  ),
  auto_unbox = TRUE
))
