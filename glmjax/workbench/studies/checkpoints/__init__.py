"""Keeps a study's finished replicates on disk, so that the same call resumes."""
