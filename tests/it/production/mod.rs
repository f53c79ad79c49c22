//! Tests of `production`.
