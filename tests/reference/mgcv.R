# P-spline curves on PBC, with a random intercept and smoothness by REML. Writes mgcv.json.
# Like samem's, each curve averages zero over the rows.
library(mgcv)
source("common.R")

pbc <- read_pbc()
model <- gam(
  log(bili) ~ gender + drug + s(time, bs = "ps", k = 12) + s(log_sgot, bs = "ps", k = 12) +
    s(id, bs = "re"),
  data = pbc, method = "REML"
)

curve <- function(variable) {
  ends <- quantile(pbc[[variable]], c(0.01, 0.99))
  grid <- pbc[rep(1, 25), ]
  grid[[variable]] <- seq(ends[1], ends[2], length.out = nrow(grid))
  term <- sprintf("s(%s)", variable)
  predicted <- predict(model, grid, type = "terms", terms = term, se.fit = TRUE)
  list(
    x = grid[[variable]], fit = as.numeric(predicted$fit), se = as.numeric(predicted$se.fit),
    edf = sum(model$edf[startsWith(names(model$edf), term)])
  )
}

store(list(time = curve("time"), log_sgot = curve("log_sgot")), "mgcv")
