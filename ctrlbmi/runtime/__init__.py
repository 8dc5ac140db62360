"""What every layer shares: errors, statuses, the clock, progress and parallel work."""
