# One job of peers.py, which passes its name and the file of the million rows.
given <- commandArgs(trailingOnly = TRUE)

on_a_million <- function(fit) {
  suppressMessages(library(fixest))
  setFixest_nthreads(1)
  source <- file(given[2], "rb")
  columns <- c("i", "t", "a", "b", "c", "region", "pop", "start", "y")
  data <- as.data.frame(sapply(columns, function(.) readBin(source, "double", 1e6), simplify = FALSE))
  close(source)
  for (name in c("i", "t", "region", "start")) data[[name]] <- as.integer(data[[name]])
  function() se(fit(data))
}

# spatialreg has no panels, so it gets the periods stacked, less the entities' means.
stacked_lag <- function() {
  suppressMessages(library(spatialreg))
  folder <- Sys.getenv("SPATIALPANEL_DATA")
  links <- spdep::read.gal(file.path(folder, "ncovr_queen.gal"), override.id = TRUE)
  data <- read.csv(file.path(folder, "ncovr.csv"))
  data <- data[order(data$year, match(data$fips, as.integer(attr(links, "region.id")))), ]
  for (name in c("hr", "rd", "ps")) data[[name]] <- data[[name]] - ave(data[[name]], data$fips)
  starts <- length(links) * (seq_along(unique(data$year)) - 1L)
  stacked <- do.call(c, lapply(starts, function(start) lapply(links, `+`, start)))
  stacked <- structure(stacked, class = "nb", region.id = as.character(seq_along(stacked)))
  w <- spdep::nb2listw(stacked)
  function() summary(lagsarlm(hr ~ 0 + rd + ps, data, w, method = "Matrix"))
}

work <- switch(given[1],
  two_way = on_a_million(function(data) feols(y ~ a + b + c | i + t, data, cluster = ~i)),
  weighted = on_a_million(function(data) {
    feols(y ~ a + b + c | i + region^t, data, weights = ~pop, cluster = ~i)
  }),
  sunab = on_a_million(function(data) {
    feols(y ~ a + b + c + sunab(start, t) | i + t, data, cluster = ~i)
  }),
  lagsarlm = stacked_lag()
)
invisible(work())
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
times <- c()
while (sum(times) < 2) times <- c(times, system.time(work())[["elapsed"]])
cat(sprintf("[%f, %f]\n", median(times), peak * 1024 / 1e9))
