//! Rates, budgets and subnets. JSON and `config.toml` have them as people write them.

use std::{fmt, net::IpAddr, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::api::{Error, Result};

/// A rate such as `64kbit`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Rate(u64);

impl Rate {
    /// Contacts do not hold below this many bits a second.
    pub(crate) const LOWEST: u64 = 1200;

    /// In bits a second.
    pub fn bits(self) -> u64 {
        self.0
    }
}

impl FromStr for Rate {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().trim_end_matches("/s");
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        // A capital B stands for bytes, and a rate in those would be eight times too low.
        let is_bytes = unit.ends_with("Bps");
        let scale = match unit.to_ascii_lowercase().as_str() {
            "" | "bit" | "bps" => 1e0,
            "kbit" | "kbps" => 1e3,
            "mbit" | "mbps" => 1e6,
            "gbit" | "gbps" => 1e9,
            _ => f64::NAN,
        };
        match number.trim().parse::<f64>().map(|number| (number * scale).round()) {
            Ok(bits) if is_bytes || !(0.0..=1e12).contains(&bits) => Err(()),
            Ok(bits) if bits < Self::LOWEST as f64 => {
                return Err(Error::invalid("the lowest rate that works is 1.2kbit"));
            }
            bits => bits.map(|bits| Self(bits as u64)).map_err(drop),
        }
        .map_err(|()| Error::invalid("write a rate in bits a second, like 9.6kbit or 2Mbit"))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.0 as f64 {
            bits @ 1e6.. => write!(out, "{}Mbit", bits / 1e6),
            bits => write!(out, "{}kbit", bits / 1e3),
        }
    }
}

/// So many bytes in any stretch of time of one length, such as `20MB/day`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Budget {
    bytes: u64,
    seconds: u64,
}

impl Budget {
    /// Less would not pay for one contact and one parcel.
    const SMALLEST: u64 = 20_000;
    const DAY: u64 = 86_400;
    /// A month is the longest that a bill can have.
    const PERIODS: [(&str, u64); 6] = [
        ("minute", 60),
        ("hour", 3600),
        ("day", Self::DAY),
        ("week", 7 * Self::DAY),
        ("month", 31 * Self::DAY),
        ("year", 366 * Self::DAY),
    ];

    /// How much may cross.
    pub fn bytes(self) -> u64 {
        self.bytes
    }

    /// In how long.
    pub fn period(self) -> Duration {
        Duration::from_secs(self.seconds)
    }
}

impl FromStr for Budget {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (size, period) = text.split_once('/')?;
            let period = period.trim().to_ascii_lowercase();
            let named = Self::PERIODS.iter().find(|(name, _)| *name == period).map(|it| it.1);
            let span = |text: &str| Some(humantime::parse_duration(text).ok()?.as_secs());
            let seconds =
                named.or_else(|| span(&period)).or_else(|| span(&format!("1{period}")))?;
            let bytes = size.trim().parse::<bytesize::ByteSize>().ok()?.0;
            (1..=3660 * Self::DAY).contains(&seconds).then_some(Self { bytes, seconds })
        };
        match parse() {
            Some(budget) if budget.bytes >= Self::SMALLEST => Ok(budget),
            Some(_) => Err(Error::invalid(
                "the smallest budget that works is 20kB; to stop a link, pause it",
            )),
            None => Err(Error::invalid("write a budget like 20MB/day, 2GB/month or 500kB/6h")),
        }
    }
}

impl fmt::Display for Budget {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let decimal = [("GB", 1_000_000_000), ("MB", 1_000_000), ("kB", 1000)];
        let mut units =
            decimal.into_iter().chain([("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)]);
        let (unit, size) = units.find(|it| self.bytes.is_multiple_of(it.1)).unwrap_or(("B", 1));
        write!(out, "{}{unit}/", self.bytes / size)?;
        match Self::PERIODS.iter().find(|it| it.1 == self.seconds) {
            Some((name, _)) => out.write_str(name),
            None => write!(out, "{}", humantime::format_duration(self.period())),
        }
    }
}

/// A range of addresses, such as `10.8.0.0/16`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Subnet(IpAddr, u8);

impl Subnet {
    /// Whether `ip` is in it.
    pub fn contains(self, ip: IpAddr) -> bool {
        let shared = match (self.0, ip.to_canonical()) {
            (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            _ => return false,
        };
        shared >= self.1.into()
    }
}

impl FromStr for Subnet {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (ip, bits) = text.trim().split_once('/')?;
            let (ip, bits): (IpAddr, u8) = (ip.parse().ok()?, bits.parse().ok()?);
            (bits <= if ip.is_ipv4() { 32 } else { 128 }).then_some(Self(ip, bits))
        };
        parse().ok_or_else(|| Error::invalid("write a subnet like 10.8.0.0/16 or fd00::/8"))
    }
}

impl fmt::Display for Subnet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}/{}", self.0, self.1)
    }
}

macro_rules! as_text {
    ($($unit:ty),*) => {$(
        impl TryFrom<String> for $unit {
            type Error = Error;

            fn try_from(text: String) -> Result<Self> {
                text.parse()
            }
        }

        impl From<$unit> for String {
            fn from(value: $unit) -> Self {
                value.to_string()
            }
        }
    )*};
}

as_text!(Rate, Budget, Subnet);

#[cfg(test)]
mod tests {
    use super::*;

    /// What `text` is shown as, which must read back as the same.
    fn shown<T: FromStr + fmt::Display + PartialEq>(text: &str) -> Option<String> {
        let value: T = text.parse().ok()?;
        assert!(value.to_string().parse().ok().as_ref() == Some(&value), "{text}");
        Some(value.to_string())
    }

    #[test]
    fn units_read_as_people_type_them() {
        assert_eq!(shown::<Rate>("9.6 kbit/s").unwrap(), "9.6kbit");
        assert_eq!(shown::<Rate>("2500Kbps").unwrap(), "2.5Mbit");
        assert_eq!(shown::<Budget>("1.5 MB / Day").unwrap(), "1500kB/day");
        assert_eq!(shown::<Budget>("2GiB/h").unwrap(), "2GiB/hour");
        assert_eq!(shown::<Budget>("99999/90min").unwrap(), "99999B/1h 30m");
        for wrong in
            ["", "64", "64kB", "64kBps", "-9kbit", "nan", "1e30", "20MB", "1kB/day", "1MB/0s"]
        {
            assert_eq!([shown::<Rate>(wrong), shown::<Budget>(wrong)], [None, None], "{wrong}");
        }
    }

    #[test]
    fn a_subnet_has_the_addresses_that_share_its_prefix() {
        let has =
            |net: &str, ip: &str| net.parse::<Subnet>().unwrap().contains(ip.parse().unwrap());
        assert!(has("10.8.0.0/15", "10.9.1.1") && has("10.8.0.0/15", "::ffff:10.8.0.1"));
        assert!(has("0.0.0.0/0", "1.2.3.4") && has("fd00::1/128", "fd00::1"));
        assert!(!has("10.8.0.0/16", "10.9.1.1") && !has("::/0", "1.2.3.4"));
        assert_eq!(shown::<Subnet>("10.0.0.0/33"), None);
    }
}
