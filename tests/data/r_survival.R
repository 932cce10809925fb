# Writes r_survival.json. Run in this folder.
library(survival)
bundled <- function(name) read.csv(sprintf("../../jaxsurv/datasets/%s.csv", name))
vet <- bundled("veteran"); heart <- bundled("heart"); gehan <- bundled("gehan"); channing <- bundled("channing")
vet$count <- 1 + seq_len(nrow(vet)) %% 3
vet$share <- vet$count / 2.5
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
exact <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)

json <- function(x) {
  if (is.list(x)) return(paste0("{", paste0('"', names(x), '":', sapply(x, json), collapse = ",\n"), "}"))
  paste0("[", paste(ifelse(is.finite(x), sprintf("%.11g", x), "null"), collapse = ","), "]")
}
estimates <- function(fit) list(coef = coef(fit), se = sqrt(diag(vcov(fit))), loglik = tail(fit$loglik, 1))
cox <- function(fit) {
  pairs <- concordance(fit)
  c(estimates(fit), list(
    martingale = residuals(fit), deviance = residuals(fit, "deviance"), score = t(residuals(fit, "score")),
    schoenfeld_squares = colSums(residuals(fit, "schoenfeld")^2),
    concordance = c(pairs$concordance, sqrt(pairs$var)),
    zph = lapply(list(km = "km", rank = "rank", identity = "identity", log = "log"),
                 function(g) cox.zph(fit, g)$table[, "chisq"])))
}
curve <- function(fit, times) with(summary(fit, times = times), list(estimate = surv, se = std.err, lower = lower, upper = upper))
out <- list()
for (ties in c("efron", "breslow")) {
  plain <- coxph(Surv(time, status) ~ karno + celltype, vet, ties = ties, control = tight)
  episodes <- coxph(Surv(start, stop, event) ~ age + transplant, heart, ties = ties, control = tight)
  counted <- coxph(Surv(time, status) ~ karno + age, vet, weights = count, ties = ties, control = tight)
  path <- data.frame(start = c(0, 50), stop = c(50, 400), event = 0, age = 2, transplant = 0:1, who = 1)
  one <- survfit(plain, vet[3, ], conf.type = "log-log")
  out[[ties]] <- list(
    plain = cox(plain), episodes = cox(episodes),
    strata = cox(coxph(Surv(time, status) ~ karno + age + strata(celltype), vet, ties = ties, control = tight)),
    sampled = cox(coxph(Surv(time, status) ~ karno + age, vet, weights = share, robust = TRUE, ties = ties, control = tight)),
    counted = estimates(counted),
    counted_survival = curve(survfit(counted, vet[3, ], conf.type = "log-log"), c(30, 100)),
    clustered = estimates(coxph(Surv(start, stop, event) ~ age + transplant + strata(surgery), heart, cluster = id, ties = ties, control = tight)),
    offset = estimates(coxph(Surv(time, status) ~ karno + offset(age / 50), vet, ties = ties, control = tight)),
    ridge = estimates(coxph(Surv(time, status) ~ ridge(trt, prior, theta = 20, scale = FALSE), vet, ties = ties, control = tight)),
    baseline = with(basehaz(plain, centered = FALSE), hazard[time %in% c(1, 30, 100)]),
    survival = curve(one, c(30, 100, 300)),
    quantile = unlist(quantile(one, c(0.25, 0.5))),
    restricted_mean = summary(one, rmean = 200)$table["rmean"],
    scaled_schoenfeld = colMeans(residuals(plain, "scaledsch")^2),
    path = curve(survfit(episodes, path, id = who, conf.type = "log-log"), c(30, 100, 300)))
}
for (type in c("log-log", "log", "plain")) {
  fit <- survfit(Surv(time, status) ~ trt, vet, conf.type = type)
  out$km[[type]] <- c(curve(fit, c(10, 100, 300)), list(quantile = sapply(quantile(fit, c(0.25, 0.5, 0.75)), t)))
}
out$km$restricted_mean <- t(summary(survfit(Surv(time, status) ~ trt, vet), rmean = 300)$table[, c("rmean", "se(rmean)")])
out$km$counted <- curve(survfit(Surv(time, status) ~ trt, vet, weights = count, conf.type = "log-log"), c(10, 100, 300))
out$km$sampled <- curve(survfit(Surv(time, status) ~ trt, vet, weights = share, robust = TRUE, conf.type = "log-log"), c(10, 100, 300))
out$km$given <- curve(survfit(Surv(entry, exit, death) ~ gender, channing, start.time = 68.01, conf.type = "log-log"), c(80, 90))
out$nelson_aalen <- with(summary(survfit(Surv(time, status) ~ trt, vet), times = c(10, 100, 300)), list(estimate = cumhaz, se = std.chaz))
out$logrank <- list(
  strata = survdiff(Surv(time, status) ~ celltype + strata(trt), vet)$chisq,
  rho = survdiff(Surv(time, status) ~ celltype + strata(trt), vet, rho = 1)$chisq,
  expected = survdiff(Surv(time, status) ~ celltype, vet)$exp)

regression <- function(formula, ...) estimates(survreg(formula, vet, control = exact, ...))
out$survreg <- list(
  extreme_value = regression(Surv(log(time) - 4, status) ~ karno, dist = "extreme"),
  logistic = regression(Surv(log(time) - 4, status) ~ karno, dist = "logistic"),
  normal = regression(Surv(log(time) - 4, status) ~ karno, dist = "gaussian"),
  left = regression(Surv(time, status, type = "left") ~ karno, dist = "lognormal"),
  robust = regression(Surv(time, status) ~ karno, dist = "loglogistic", robust = TRUE),
  offset = regression(Surv(time, status) ~ karno + offset(age / 50), dist = "lognormal"),
  fixed = regression(Surv(time, status) ~ karno, scale = 0.5),
  interaction = regression(Surv(time, status) ~ karno * celltype, dist = "lognormal"),
  no_intercept = regression(Surv(time, status) ~ 0 + celltype + karno, dist = "lognormal"))
weibull <- survreg(Surv(time, status) ~ karno + age, vet, control = exact)
out$survreg$median <- predict(weibull, vet[1:3, ], type = "quantile", p = 0.5, se.fit = TRUE)
out$survreg$concordance <- with(concordance(weibull), c(concordance, sqrt(var)))

vet$period <- pmin(ceiling(vet$time / 30), 6)
vet$failed <- vet$status * (vet$time <= 180)
long <- survSplit(Surv(period, failed) ~ karno, vet, cut = 1:5)
for (link in c("logit", "cloglog")) {
  fit <- glm(failed ~ 0 + factor(period) + karno, binomial(link), long, control = list(epsilon = 1e-14, maxit = 100))
  out$discrete[[link]] <- list(coef = coef(fit), se = sqrt(diag(vcov(fit))), loglik = as.numeric(logLik(fit)))
}
writeLines(json(out), "r_survival.json")
