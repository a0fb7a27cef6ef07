//! Running one task on one file. Every function here blocks.

use std::{
    ffi::{OsStr, OsString},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use bytesize::ByteSize;
use packmule_bundle::{Hash, random};
use packmule_env::{
    fs::{self, File},
    process::{End, Program},
};
use ring::digest;

use crate::{
    api::{Error, ErrorKind, RawPath, Result},
    config::task::TaskSettings,
    state::Local,
};

/// The folder in the home that programs work in. It holds content that is not sealed.
const SCRATCH: &str = "jobs";

/// Removes what a crash has left. Call it before any task can run.
pub(crate) fn clear_scratch(local: &Local) {
    remove(&local.home.path().join(SCRATCH));
}

fn remove(folder: &Path) {
    // A program may have left folders that cannot be written to.
    fn open_up(folder: &Path) {
        _ = File::open(folder).and_then(|folder| folder.set_mode(0o700));
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let folders =
            entries.filter(|it| it.file_type().is_ok_and(|kind| kind == fs::FileType::Dir));
        folders.for_each(|entry| open_up(&entry.path()));
    }
    if fs::exists(folder) && fs::remove_dir_all(folder).is_err() {
        open_up(folder);
        if let Err(error) = fs::remove_dir_all(folder) {
            tracing::warn!("cannot clear {}: {error}", folder.display());
        }
    }
}

/// The private folder of one run. It is removed when this is dropped.
struct Scratch(PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

/// The result of a task, before it is stored. A file has no name by then, so no crash leaves it behind.
pub(super) struct Product {
    pub(super) content: Box<dyn Read + Send>,
    pub(super) size: u64,
}

/// One task on one file.
pub(super) struct Execution<'a> {
    pub(super) local: &'a Local,
    pub(super) task: &'a str,
    pub(super) settings: &'a TaskSettings,
    /// The file's path from the job's folder.
    pub(super) name: &'a RawPath,
    pub(super) size: u64,
    pub(super) is_wanted: &'a dyn Fn() -> bool,
}

pub(super) fn unwanted() -> Error {
    Error::new(ErrorKind::NotYet, "the task is no longer wanted here")
}

impl Execution<'_> {
    /// The inner error says how the task itself failed. The outer one is trouble of this device.
    pub(super) fn run(
        &self,
        mut read: impl FnMut() -> Result<Option<Bytes>>,
    ) -> Result<Result<Product, String>> {
        let mut each_part = |take: &mut dyn FnMut(&[u8]) -> io::Result<()>| {
            while let Some(bytes) = read()? {
                take(&bytes)?;
                if !(self.is_wanted)() {
                    return Err(unwanted());
                }
            }
            Ok(())
        };
        let text = match self.task {
            _ if !self.settings.run.is_empty() => {
                return self.run_program(|file| each_part(&mut |bytes| file.write_all(bytes)));
            }
            "lines" => {
                let mut lines = 0;
                each_part(&mut |bytes| {
                    lines += bytes.iter().filter(|byte| **byte == b'\n').count() as u64;
                    Ok(())
                })?;
                format!("{lines}\n")
            }
            _ => {
                let mut hash = digest::Context::new(&digest::SHA256);
                each_part(&mut |bytes| {
                    hash.update(bytes);
                    Ok(())
                })?;
                let hash = hash.finish();
                hash.as_ref()
                    .iter()
                    .map(|byte| format!("{byte:02x}"))
                    .chain(["\n".into()])
                    .collect()
            }
        };
        Ok(Ok(Product { size: text.len() as u64, content: Box::new(io::Cursor::new(text)) }))
    }

    fn run_program(
        &self,
        fill: impl FnOnce(&mut File) -> Result<()>,
    ) -> Result<Result<Product, String>> {
        if self.local.store.room() < self.size {
            let message = format!("it has no room for a copy of {}", ByteSize(self.size));
            return Err(Error::new(ErrorKind::Full, message));
        }
        let all = fs::canonicalize(self.local.home.path())?.join(SCRATCH);
        let scratch = Scratch(all.join(Hash::from_bytes(random()).short()));
        fs::create_dir_all_with_mode(&scratch.0, 0o700)?;
        let input = scratch.0.join(format!("input{}", extension(self.name)));
        let output = scratch.0.join(format!("output{}", self.settings.suffix()));
        fill(&mut File::create(&input)?)?;

        let (run, limit) = (&self.settings.run, self.settings.max_output());
        let lacks = |mark| !run.iter().any(|word| word.contains(mark));
        let arguments: Vec<_> =
            run.iter().map(|word| argument(word, &input, &output, self.name)).collect();
        let program = Program {
            arguments: &arguments,
            folder: &scratch.0,
            input: lacks("{in}").then_some(&input),
            output: lacks("{out}").then_some(&output),
            timeout: self.settings.timeout(),
            memory: self.settings.memory(),
            // One byte more shows that the limit was passed, also if the program ignores that.
            file_size: limit.saturating_add(1),
        };
        let (end, errors) = program
            .run(self.is_wanted)
            .map_err(|error| Error::failed(format!("it cannot run {}: {error}", run[0])))?;
        let size = fs::symlink_metadata(&output).ok().filter(|it| it.is_file()).map(|it| it.len());
        let too_much = || format!("wrote more than its limit of {}", ByteSize(limit));
        let how = match (end, size) {
            (End::Stopped, _) => return Err(unwanted()),
            (End::TimedOut, _) => {
                format!(
                    "ran for longer than its limit of {}",
                    humantime::format_duration(program.timeout)
                )
            }
            (End::WroteTooMuch, _) => too_much(),
            (End::Exited(_), Some(size)) if size > limit => too_much(),
            (End::Exited(status), Some(size)) if status.success() => {
                let content = File::options().read(true).no_follow(true).open(&output)?.take(size);
                return Ok(Ok(Product { content: Box::new(content), size }));
            }
            (End::Exited(status), _) => match status.code() {
                Some(0) => "wrote no result to {out}".into(),
                Some(code) => format!("exited with status {code}"),
                None => format!(
                    "ended with {status}; its limit of memory is {}",
                    ByteSize(program.memory)
                ),
            },
        };
        let errors = String::from_utf8_lossy(&errors);
        let errors =
            errors.replace(&format!("{}{}", scratch.0.display(), std::path::MAIN_SEPARATOR), "");
        Ok(Err(format!("{} {how}\n{}", run[0], errors.trim()).trim_end().into()))
    }
}

/// That of `name` with its dot, if it is plain. Some programs go by it, and many give a meaning to
/// other signs in a file's name.
fn extension(name: &RawPath) -> String {
    let name = fs::names::to_local(name.name());
    let extension = Path::new(&name).extension().and_then(OsStr::to_str);
    let is_plain =
        |it: &&str| it.len() <= 16 && it.bytes().all(|byte| byte.is_ascii_alphanumeric());
    extension.filter(is_plain).map(|it| format!(".{it}")).unwrap_or_default()
}

fn argument(word: &str, input: &Path, output: &Path, name: &RawPath) -> OsString {
    let mut argument = OsString::new();
    if word == "{name}" {
        // So that it cannot pass for an option.
        argument.push(if name.as_bytes().starts_with(b"-") { "./" } else { "" });
        argument.push(name.under(""));
        return argument;
    }
    for (nth, part) in word.split("{in}").enumerate() {
        argument.extend((nth > 0).then_some(input.as_os_str()));
        for (nth, part) in part.split("{out}").enumerate() {
            argument.extend((nth > 0).then_some(output.as_os_str()));
            argument.push(part);
        }
    }
    argument
}

#[cfg(test)]
#[test]
fn a_name_reaches_a_program_only_as_one_plain_argument() {
    let name = RawPath::from("-rf $(x) {out}.j[0]");
    let argument = |word| argument(word, "/s/in".as_ref(), "/s/out".as_ref(), &name);
    assert_eq!(argument("{name}"), "./-rf $(x) {out}.j[0]");
    assert_eq!(argument("png:{out},{in}"), "png:/s/out,/s/in");
    assert_eq!([extension(&name), extension(&"a/b.c.JPG".into())], ["", ".JPG"]);
}
