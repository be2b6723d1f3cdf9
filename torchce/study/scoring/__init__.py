"""What both commands share: schemes by name, their scores, and the rows and tables of those."""
