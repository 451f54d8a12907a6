# lcmm's estimated links on PBC's bilirubin, without subgroups. Writes lcmm.json.
library(lcmm)

pbc <- with(survival::pbcseq, data.frame(id, bili, time = day / 365.25))
by_link <- function(link) {
  model <- lcmm(bili ~ time + I(time^2), random = ~time, subject = "id", data = pbc, link = link,
    maxiter = 300, verbose = FALSE)
  list(llf = model$loglik, parameters = length(model$best))
}
found <- sapply(c("linear", "5-equi-splines", "5-quant-splines"), by_link, simplify = FALSE)
found$versions <- list(lcmm = as.character(packageVersion("lcmm")))
jsonlite::write_json(found, "lcmm.json", auto_unbox = TRUE, digits = 6, pretty = TRUE)
