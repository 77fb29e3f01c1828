"""The main job, from a scan's file to its image's: `reconstruct`."""
