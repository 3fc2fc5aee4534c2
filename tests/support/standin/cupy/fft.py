"""Empty: tubal takes its FFTs from cupyx.scipy.fft, and array-api-compat imports this."""
