//! An expectation about a command's JSON, such as `peers.connected.count >= 3`.

use std::{cmp::Ordering, str::FromStr};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use serde_json::Value;

/// Each with the orderings that satisfy it. One that starts like another comes before it.
const COMPARISONS: [(&str, &[Ordering]); 6] = [
    ("==", &[Ordering::Equal]),
    ("!=", &[Ordering::Less, Ordering::Greater]),
    (">=", &[Ordering::Greater, Ordering::Equal]),
    ("<=", &[Ordering::Less, Ordering::Equal]),
    (">", &[Ordering::Greater]),
    ("<", &[Ordering::Less]),
];

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Condition {
    field: String,
    sign: &'static str,
    accepted: &'static [Ordering],
    value: String,
}

impl FromStr for Condition {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (field, rest) = text.split_at(text.find(['=', '!', '<', '>']).unwrap_or(0));
        let found = COMPARISONS.into_iter().find_map(|(sign, accepted)| {
            let (field, value) = (field.trim().to_owned(), rest.strip_prefix(sign)?.trim());
            let whole =
                !field.is_empty() && !value.is_empty() && !value.starts_with(['=', '<', '>']);
            whole.then(|| Self {
                field,
                sign,
                accepted,
                value: value.trim_matches(['"', '\'']).into(),
            })
        });
        let found = found.with_context(|| {
            format!("{text:?} is not a condition such as \"state == safe\" or \"tolerates >= 2\"")
        })?;
        ensure!(
            matches!(found.sign, "==" | "!=") || number(&found.value).is_some(),
            "{} needs a number or a size, not {:?}",
            found.sign,
            found.value
        );
        Ok(found)
    }
}

impl std::fmt::Display for Condition {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {} {}", self.field, self.sign, self.value)
    }
}

impl Condition {
    /// A field that is missing or of the wrong kind satisfies nothing, not even `!=`.
    pub(super) fn check(&self, json: &Value) -> Result<()> {
        let found = self.field.split('.').try_fold(json.clone(), descend);
        let found = found.with_context(|| format!("expected {self}"))?;
        let equality = matches!(self.sign, "==" | "!=");
        let order = match &found {
            Value::Number(found) => {
                found.as_f64().partial_cmp(&Some(number(&self.value).unwrap_or(f64::NAN)))
            }
            Value::String(found) if equality => Some(found.cmp(&self.value)),
            Value::Bool(found) if equality => {
                self.value.parse().ok().map(|value| found.cmp(&value))
            }
            Value::Null if equality => Some("null".cmp(self.value.as_str())),
            _ => None,
        };
        let order = order.or((equality && self.value == "null").then_some(Ordering::Greater));
        let holds = order.is_some_and(|order| self.accepted.contains(&order));
        ensure!(holds, "expected {self}, but it is {:.200}", found.to_string());
        Ok(())
    }
}

fn number(text: &str) -> Option<f64> {
    let plain = text.parse().ok().filter(|number: &f64| number.is_finite());
    plain.or_else(|| Some(text.parse::<ByteSize>().ok()?.as_u64() as f64))
}

fn descend(value: Value, key: &str) -> Result<Value> {
    match value {
        Value::Object(mut fields) => fields.remove(key).with_context(|| {
            let known: Vec<_> = fields.keys().map(String::as_str).collect();
            format!("there is no field `{key}`, only {}", known.join(", "))
        }),
        Value::Array(items) if key == "count" => Ok(items.len().into()),
        Value::Array(items) => {
            let by_index = key.parse().ok().and_then(|index: usize| items.get(index));
            if let Some(item) = by_index.or_else(|| items.iter().find(|item| item["name"] == key)) {
                return Ok(item.clone());
            }
            ensure!(items.iter().all(|item| item[key].is_boolean()), "the list has no `{key}`");
            Ok(items.into_iter().filter(|item| item[key] == true).collect())
        }
        other => bail!("{other} has no `{key}`"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(text: &str) -> bool {
        let json = serde_json::json!({
            "state": "safe", "bytes": 2_000_000, "refusal": null,
            "peers": [{ "name": "a-1", "connected": true }, { "name": "b", "connected": false }],
        });
        text.parse::<Condition>().unwrap().check(&json).is_ok()
    }

    #[test]
    fn true_conditions_hold() {
        for text in [
            "state == safe",
            "state!='at_risk'",
            "bytes >= 2MB",
            "bytes < 2 MiB",
            "bytes != null",
            "refusal == null",
            "peers.count == 2",
            "peers.connected.count == 1",
            "peers.a-1.connected == true",
            "peers.1.name == b",
        ] {
            assert!(holds(text), "{text}");
        }
    }

    #[test]
    fn false_and_misspelt_conditions_do_not() {
        for text in [
            "state == at_risk",
            "bytes > 2MB",
            "bytes != many",
            "state > 1",
            "stat != safe",
            "peers.conected.count == 0",
            "peers.c.connected == false",
            "peers.b.connected != ture",
            "peers == 2",
        ] {
            assert!(!holds(text), "{text}");
        }
    }

    #[test]
    fn what_is_no_condition_is_refused() {
        for text in ["", "safe", "state = safe", "== 1", "n ==", "n >= many", "n => 1", "n === 1"] {
            assert!(text.parse::<Condition>().is_err(), "{text}");
        }
    }
}
