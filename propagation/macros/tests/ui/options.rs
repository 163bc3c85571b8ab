use pentimento_macros::transactional;

#[transactional(readonly)]
pub fn unknown_option() {}

#[transactional(propagation = RequireNew)]
pub fn unknown_propagation() {}

#[transactional(isolation = Serialisable)]
pub fn unknown_isolation() {}

#[transactional(timeout)]
pub fn missing_value() {}

#[transactional(retry, retry = 3)]
pub fn repeated_option() {}

pub struct Service;

#[transactional(inherit)]
impl Service {}

fn main() {}
