//! The stand-in Slack and the private Redis, for `dev` and the tests.
