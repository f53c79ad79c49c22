//! The stand-in Slack keeps to the limits and errors that Slack documents.
