# Writes r_states.json. Run in this folder.
library(survival); library(cmprsk); library(jsonlite)
bundled <- function(name) read.csv(sprintf("../../jaxsurv/datasets/%s.csv", name))
mel <- transform(bundled("melanoma"), time = ceiling(time / 200), share = 0.5 + seq_along(time) %% 4 / 3,
                 site = seq_along(time) %% 30, who = seq_along(time))
mel$entry <- pmin(mel$time - 1, mel$who %% 5)
times <- c(4, 10, 17)
read <- function(fit, times) with(summary(fit, times = times), list(estimate = c(pstate), se = c(std.err)))
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
out <- list(
  tied = read(survfit(Surv(time, factor(cause)) ~ 1, mel), times),
  entry = read(survfit(Surv(entry, time, factor(cause)) ~ 1, mel, id = who), times),
  weighted = read(survfit(Surv(time, factor(cause)) ~ 1, mel, weights = share), times),
  lost = summary(survfit(Surv(time, factor(cause)) ~ 1, mel), rmean = 15)$table[, "rmean"],
  gray = cuminc(mel$time, mel$cause, mel$who %% 3, strata = mel$sex, rho = 1)$Tests[, "stat"],
  gray_plain = cuminc(mel$time, mel$cause, mel$ulcer)$Tests[, "stat"])

fit <- crr(mel$time, mel$cause, mel[c("thickness", "ulcer")], gtol = 1e-12, maxiter = 50)
curve <- predict(fit, c(3, 1))
out$fine_gray <- list(coef = fit$coef, se = sqrt(diag(fit$var)), loglik = fit$loglik,
                      incidence = curve[findInterval(times, curve[, 1]), 2])

colon <- transform(bundled("colon"), id = seq_along(time))
colon <- subset(colon, ill == 0 | time > ill_time)
rows <- rbind(
  with(colon, data.frame(id, treated, start = 0, stop = ill_time, to = ifelse(ill == 1, 1, 2 * dead))),
  with(subset(colon, ill == 1), data.frame(id, treated, start = ill_time, stop = time, to = 2 * dead)))
out$illness <- read(survfit(Surv(start, stop, factor(to)) ~ 1, rows, id = id), c(1, 3, 6))
model <- coxph(Surv(start, stop, factor(to)) ~ treated, rows, id = id, ties = "breslow", control = tight)
out$illness_cox <- c(summary(survfit(model, data.frame(treated = 1), stype = 1), times = c(1, 3, 6))$pstate)

episodes <- survSplit(Surv(time, status) ~ karno, bundled("veteran"), cut = c(30, 100), episode = "episode")
out$split <- episodes[c("tstart", "time", "status", "episode")]
write_json(out, "r_states.json", digits = 11, dataframe = "columns")
