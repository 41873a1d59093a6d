"""What people look at: figures, the HTML report and the terminal."""
