"""Classical filtered back-projection: the ramp, its windows, and the weight of each ray."""
