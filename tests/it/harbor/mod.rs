//! Tests of `harbor`.
