"""J and K: opens a store, chooses the device and runs the builds."""
