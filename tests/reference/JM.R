# Death on PBC, with a hazard that follows log bilirubin's line. Writes JM.csv.
library(JM)

raw <- read.csv("../../samem/datasets/pbcseq.csv")
pbc <- with(raw, data.frame(id, time = day / 365.25, y = log(bili), arm = trt,
                            followup = futime / 365.25, status = 1 * (status == 2)))
marker <- lme(y ~ time, pbc, ~ time | id, method = "ML")
death <- coxph(Surv(followup, status) ~ arm, pbc[!duplicated(pbc$id), ], x = TRUE)

figures <- function(model, slope = NULL) {
  fit <- jointModel(marker, death, "time", parameterization = model, derivForm = slope,
                    method = "weibull-PH-aGH", GHk = 11, iter.qN = 1000, tol3 = 1e-12)
  table <- summary(fit)$`CoefTable-Event`
  kept <- c("arm" = "arm", "value()" = "Assoct", "slope()" = "Assoct.s")
  kept <- kept[kept %in% rownames(table)]
  data.frame(model, quantity = c("llf", names(kept), paste("se", names(kept)), "time"),
             value = c(logLik(fit), table[kept, 1:2], fixef(fit)[["time"]]))
}
slope <- list(fixed = ~1, indFixed = 2, random = ~1, indRandom = 2)
write.csv(rbind(figures("value"), figures("both", slope)), "JM.csv", row.names = FALSE)
