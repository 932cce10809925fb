# The same tasks in R. Usage: Rscript peers.R TASK FAMILY COUNT FORMULA FILE NAMES PACKAGE
# FILE holds the columns as doubles, one after another, and NAMES their names. Prints the package's version, the times
# and the estimates, a line each.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
family <- arguments[2]
count <- as.integer(arguments[3])
if (arguments[1] != "lasso") model <- as.formula(arguments[4])
columns <- readLines(arguments[6])
values <- readBin(arguments[5], "double", file.size(arguments[5]) / 8)
data <- as.data.frame(matrix(values, ncol = length(columns), dimnames = list(NULL, columns)))
terms <- grep("^x", columns, value = TRUE)

slopes <- function(fit) c(coef(fit)[terms], sqrt(diag(vcov(fit)))[terms])
refit <- function(rows) coef(survreg(model, rows, dist = family))[terms]
work <- switch(arguments[1],
  regression = function() slopes(survreg(model, data, dist = family)),
  # The formula interface of coxph always computes the concordance too.
  cox = function() slopes(coxph(model, data)),
  kaplan_meier = function() with(survfit(Surv(time, event) ~ 1, data), surv[findInterval(c(1, 3, 5), time)]),
  bootstrap = function() apply(replicate(count, refit(data[sample(nrow(data), replace = TRUE), ])), 1, sd),
  cox_bootstrap = function() apply(replicate(count, coef(coxph(model, data[sample(nrow(data), replace = TRUE), ]))), 1, sd),
  fine_gray = function() with(cmprsk::crr(data$time, data$event, data[terms]), c(coef, sqrt(diag(var)))),
  aalen_johansen = function() with(summary(survfit(Surv(time, factor(event)) ~ 1, data), times = c(1, 3, 5)), c(pstate, std.err)),
  cox_frailty = function() coef(coxph(update(model, ~ . + frailty(site)), data))[terms],
  lasso = local({
    x <- as.matrix(data[terms])
    strengths <- 0.3 * (if (nrow(x) > ncol(x)) 1e-3 else 0.05)^(0:99 / 99)
    function() with(glmnet::glmnet(x, Surv(data$time, data$event), "cox", lambda = strengths, standardize = FALSE),
                    as.vector(beta[, c(41, ncol(beta))]))
  }),
  groups = function() vapply(split(data, data$site), function(rows) refit(rows)[1], 0)
)

invisible(loadNamespace(arguments[7]))
set.seed(1)
times <- c()
while (length(times) == 0 || (times[1] < 20 && (length(times) < 2 || sum(times[-1]) < 3))) {
  start <- Sys.time()
  estimates <- work()
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
cat(format(packageVersion(arguments[7])), "\n", times, "\n", sprintf("%.15g", estimates), "\n")
