"""Run folders and processes: who may write where, and how a command starts and fails."""
