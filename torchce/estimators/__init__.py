"""What the receivers compute, and the schemes assembled from those parts."""
