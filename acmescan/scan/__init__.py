"""The main job: plan, fit, rows and summary."""
