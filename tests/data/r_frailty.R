# Writes r_frailty.json. Run in this folder.
library(survival); library(cmprsk)
bundled <- function(name) read.csv(sprintf("../../jaxsurv/datasets/%s.csv", name))
gbsg <- transform(bundled("gbsg"), site = pmin(nodes, 15), half_years = ceiling(2 * years),
                  untied = years + seq_along(years) * 1e-6)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 200)

# A gamma frailty. coxph gives the marginal likelihood at a fixed variance, which is maximised here. Its own errors take
# the variance as known, so these come from the curvature of that likelihood in the slopes and the log variance.
gamma_frailty <- function(time, ties, stratum) {
  rows <- transform(gbsg, time = gbsg[[time]], stratum = stratum)
  at <- function(terms, log_variance, data = rows) {
    formula <- sprintf("Surv(time, status) ~ %s + strata(stratum) + frailty(site, theta = %.17g, sparse = FALSE)",
                       terms, exp(log_variance))
    coxph(as.formula(formula), data, ties = ties, control = tight)
  }
  marginal <- function(fit) fit$history[[1]]$c.loglik
  best <- optimize(function(v) marginal(at("hormon + size", v)), c(-5, 1), maximum = TRUE, tol = 1e-9)
  fit <- at("hormon + size", best$maximum)
  estimate <- c(coef(fit)[1:2], best$maximum)
  loss <- function(p) -marginal(at("offset(known)", p[3], transform(rows, known = p[1] * hormon + p[2] * size)))
  information <- optimHess(estimate, loss, control = list(ndeps = c(1e-3, 3e-5, 3e-3)))
  plain <- coxph(Surv(time, status) ~ hormon + size + strata(stratum), rows, ties = ties, control = tight)
  list(coef = estimate, se = sqrt(diag(solve(information))), loglik = best$objective,
       statistic = 2 * (best$objective - plain$loglik[2]), frailties = exp(coef(fit)[-(1:2)]))
}

# Every third failure is given to a competing cause.
fine_gray <- function(time) {
  cause <- gbsg$status * ifelse(seq_len(nrow(gbsg)) %% 3 == 0, 2, 1)
  fit <- crr(gbsg[[time]], cause, as.matrix(gbsg[c("hormon", "size", "nodes")]), gtol = 1e-12, maxiter = 100)
  curve <- predict(fit, c(1, 25, 3))
  list(coef = fit$coef, se = sqrt(diag(fit$var)), loglik = fit$loglik,
       incidence = curve[findInterval(c(1, 3, 5), curve[, 1]), 2])
}

out <- list(
  strata = gamma_frailty("untied", "efron", gbsg$meno),
  efron = gamma_frailty("half_years", "efron", 1),
  breslow = gamma_frailty("half_years", "breslow", 1),
  efron_strata = gamma_frailty("half_years", "efron", gbsg$meno),
  breslow_strata = gamma_frailty("half_years", "breslow", gbsg$meno),
  fine_gray_untied = fine_gray("untied"),
  fine_gray_half_years = fine_gray("half_years")
)
as_json <- function(x) {
  if (!is.list(x)) return(sprintf("[%s]", paste(sprintf("%.12g", x), collapse = ", ")))
  sprintf("{\n%s\n}", paste(sprintf('"%s": %s', names(x), sapply(x, as_json)), collapse = ",\n"))
}
writeLines(as_json(out), "r_frailty.json")
