"""What everything else uses: errors, options, safe files, format versions, the terminal, TensorFlow's set-up."""
