//! Starts real Redis servers, real Pausegate processes and the stand-in Slack.
