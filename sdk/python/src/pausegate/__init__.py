"""Pause an AI agent for a person's approval, and resume it safely."""
