//! Misusing the attribute is a compile error that says what to do, at the right place.
//!
//! The expected output holds only our own messages, so it does not change with the compiler, and
//! the cases need only this crate, so they build quickly. `TRYBUILD=overwrite` renews it.

#[test]
fn misuse_is_explained() {
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}
