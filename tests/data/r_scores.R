# Writes r_scores.json. Run in this folder.
library(survival); library(riskRegression); library(prodlim); library(jsonlite)
mel <- transform(read.csv("../../jaxsurv/datasets/melanoma.csv"), time = ceiling(time / 100), dead = 1 * (cause > 0))
times <- c(10, 25)
risks <- list(a = outer(plogis(mel$thickness / 3 - 2), c(0.6, 1)), b = outer(0.2 + 0.3 * mel$ulcer, c(0.6, 1)))
scores <- function(formula) with(Score(risks, formula, mel, times = times, cause = 1, null.model = FALSE), list(
  brier = Brier$score$Brier, brier_se = Brier$score$se, auc = AUC$score$AUC, auc_se = AUC$score$se,
  brier_difference_se = Brier$contrasts$se, auc_difference_se = AUC$contrasts$se))
fit <- coxph(Surv(time, dead) ~ thickness + ulcer + factor(age %/% 40), mel, eps = 1e-11)
write_json(list(
  single = scores(Hist(time, dead) ~ 1), competing = scores(Hist(time, cause) ~ 1),
  harrell = concordance(Surv(time, dead) ~ thickness, mel, reverse = TRUE)$concordance,
  tests = with(summary(fit), c(logtest[1], fit$wald.test, sctest[1])), dfbeta = residuals(fit, "dfbeta")[1:5, ],
  linear = predict(fit, mel[1:3, ], reference = "zero", se.fit = TRUE), expected = predict(fit, type = "expected")[1:9]
), "r_scores.json", digits = 11)
