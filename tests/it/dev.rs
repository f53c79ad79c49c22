//! `pausegate dev`.
