# Print one JSON object for each timed call of `run`, which returns a log-likelihood.
time_runs <- function(run, count) {
  cat("{}\n")
  for (i in seq_len(count)) {
    start <- Sys.time()
    loglik <- suppressMessages(run())
    seconds <- as.numeric(Sys.time() - start, units = "secs")
    peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
    cat(sprintf('{"seconds": {"fit": %f}, "loglik": %.6f, "megabytes": %f}\n', seconds, loglik, peak / 1024))
    flush(stdout())
  }
}
