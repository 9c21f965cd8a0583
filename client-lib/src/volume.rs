//! The lowest layer.
#[derive(Debug)]
pub(crate) struct Tenant;
pub(crate) struct Volume;
pub(crate) fn counter_names() -> impl Iterator<Item = &'static str> {
    [].into_iter()
}
impl Volume {
    pub fn new_tenant(&self) -> Option<std::sync::Arc<Tenant>> {
        None
    }
    pub fn transport(&self) -> &'static str {
        "none"
    }
    pub fn block_size(&self) -> usize {
        0
    }
    pub fn status(&self) -> crate::Result<String> {
        Err(crate::layer::unsupported())
    }
}
