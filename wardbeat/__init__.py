"""Contact-free heart rate, breathing, HRV and alerts from bed sensors."""
