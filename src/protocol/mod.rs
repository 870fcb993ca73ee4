//! The Postgres protocol as bytes. Nothing here touches a socket.

pub mod batch;
pub mod bind;
pub mod encoding;
pub mod frame;
pub mod reply;
pub mod report;
pub mod request;
pub mod startup;

/// The ids of the built-in types that the proxy reads or writes itself.
pub mod oid {
    pub const UNSPECIFIED: u32 = 0;
    pub const INT8: u32 = 20;
    pub const INT2: u32 = 21;
    pub const INT4: u32 = 23;
    pub const TEXT: u32 = 25;
    /// `oid`, and the types such as `regclass` that compare as it does.
    pub const OID_FAMILY: [u32; 12] = [
        24, 26, 2202, 2203, 2204, 2205, 2206, 3734, 3769, 4089, 4096, 4191,
    ];
    /// The arrays of those.
    pub const OID_ARRAYS: [u32; 13] = [
        30, 1008, 1028, 2207, 2208, 2209, 2210, 2211, 3735, 3770, 4090, 4097, 4192,
    ];
    /// Types from here on are not built in, and may be domains over any other.
    pub const FIRST_ADDED: u32 = 10_000;
    pub const UNKNOWN: u32 = 705;
    pub const INT8_ARRAY: u32 = 1016;
    pub const VARCHAR: u32 = 1043;
}
