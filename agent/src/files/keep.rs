//! Retention as people read and write it.

use std::time::Duration;

use packmule_directory::{Keep, View, When};

use crate::api::{Error, RawPath, Result, Retention, Seconds};

/// Reads a duration, `forever` or `inherit`.
pub(crate) fn parse(text: &str) -> Result<Option<Keep>> {
    let span = |span: Duration| Some(Keep::For(Seconds::from(span).into()));
    Ok(match &text.trim().to_lowercase()[..] {
        "inherit" => None,
        "forever" => Some(Keep::Forever),
        "0" => span(Duration::ZERO),
        // A bare 30 may mean days, and taking it as seconds would cost the history.
        other => span(humantime::parse_duration(other).map_err(|_| {
            Error::invalid(format!(
                "{text:?} is not a retention; write a duration like 90d, or forever, or inherit"
            ))
        })?),
    })
}

pub(crate) fn describe(view: &View, path: &RawPath) -> Result<Retention> {
    let item = view.resolve(path.as_bytes(), When::WithDeleted)?;
    let (keep, inherited) = view.keep(&item)?;
    let keep_s = if let Keep::For(span) = keep { Some(span.as_secs()) } else { None };
    Ok(Retention { path: item.path().into(), keep_s, inherited })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retention_needs_its_unit() {
        assert_eq!(parse(" 30d "), Ok(Some(Keep::default())));
        assert_eq!((parse("Forever"), parse("inherit")), (Ok(Some(Keep::Forever)), Ok(None)));
        assert!(parse("30").is_err() && parse("").is_err() && parse("-1d").is_err());
    }
}
