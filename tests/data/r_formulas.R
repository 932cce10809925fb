# Writes r_formulas.json: for each right side, coxph's log-likelihood on the veteran data, its count of coefficients,
# and its survival at day 100 for the rows 0, 40, 80 and 120.
suppressMessages({library(survival); library(splines)})
data <- read.csv("../../jaxsurv/datasets/veteran.csv", stringsAsFactors = TRUE)
data$gappy <- ifelse(seq_len(nrow(data)) %% 5 == 1, NA, data$age)
data$old <- data$age > 60
sides <- c(
  "log(karno, 2)", "log(karno, base = 10)", "I(trt == 2)/karno", "karno:I(trt == 2)", "karno:old", "karno*old",
  "old:I(trt == 2)", "karno %in% celltype", "age + karno %in% celltype*trt", "(age + karno + trt)^2",
  "karno*strata(celltype)", "karno:strata(celltype)", "factor(trt):strata(celltype) + karno",
  "karno + strata(trt, celltype)", "karno + strata(trt) + strata(age > 60)", "karno + offset(age/100) + offset(trt)",
  "as.factor(prior)", "factor(trt, labels = c('standard', 'test'))", "factor(trt, c(2, 1))",
  "factor(celltype, levels = c('large', 'adeno', 'smallcell', 'squamous'), labels = c('a', 'b', 'b', 'c'))",
  "relevel(factor(celltype), ref = 'large')", "relevel(factor(prior), ref = '10')", "relevel(celltype, 2)",
  "(age > 60)", "karno*(age > 60)", "karno + (celltype == 'large')", "I(!(age > 60))", "karno + !old",
  "I(!age > 60 & !trt == 2)", "I(celltype %in% c('large', 'adeno'))",
  "I(!celltype %in% c('large', 'adeno'))", "I(karno * celltype %in% c('large'))", "I((trt * 2) %in% c(2))",
  "I(trt == '2')", "I(old == TRUE)", "ifelse(age > 60, karno, 0)", "ifelse(age > 60, 'old', 'young')*karno",
  "pmin(karno, 70)", "pmax(karno, age, diagtime)", "cut(age, c(0, 50, 60, Inf))",
  "cut(age, c(34, 60, 81), include.lowest = TRUE, labels = c('young', 'old'))",
  "cut(karno, breaks = c(0, 40, 70, 100), right = FALSE)", "is.na(gappy) + ifelse(is.na(gappy), 0, gappy)",
  "I(is.na(gappy) | (gappy > 60))", "ns(karno, 3)", "ns(age, df = 4) + trt",
  "ns(age, knots = c(55, 62), Boundary.knots = c(45, 68))", "poly(age, 2, raw = TRUE)", "as.numeric(age > 60):karno"
)
expected <- lapply(sides, function(side) {
  fit <- coxph(as.formula(paste("Surv(time, status) ~", side)), data)
  rows <- transform(data, time = 100)
  chosen <- c(1, 41, 81, 121)
  # predict() mishandles an offset, and gives NA where a coefficient is NA.
  survival <- if (grepl("offset", side)) c(summary(survfit(fit, rows[chosen, ]), times = 100)$surv)
    else exp(-predict(fit, rows, type = "expected"))[chosen]
  list(loglik = fit$loglik[2], coef = I(unname(na.omit(coef(fit)))), survival = I(unname(na.omit(survival))))
})
lines <- vapply(seq_along(sides), function(k) {
  paste0(" ", jsonlite::toJSON(sides[k], auto_unbox = TRUE), ": ", jsonlite::toJSON(expected[[k]], auto_unbox = TRUE, digits = 10))
}, "")
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "r_formulas.json")
