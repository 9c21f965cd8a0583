//! A TOML file that a person wrote, read so that every mistake is told with its line.

use std::fmt::Display;
use std::io::Read;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::ConfigError;

/// Keeps a mistaken path, such as that of a disk image, from filling memory.
const MAX_FILE: u64 = 4 << 20;
const NOT_UNICODE: &str = "the text is neither UTF-8 nor UTF-16; save the file as UTF-8";

pub(super) struct Document {
    kind: &'static str,
    path: PathBuf,
    pub text: String,
}

/// A name with its value.
#[derive(Clone)]
pub(super) struct Field<'a> {
    document: &'a Document,
    name: String,
    offset: usize,
    value: DeValue<'a>,
}

impl Document {
    pub fn read(kind: &'static str, path: &Path) -> Result<Self, ConfigError> {
        let unreadable =
            |why: &dyn Display| ConfigError(format!("cannot read the {kind} {path:?}: {why}"));
        let mut bytes = Vec::new();
        let read =
            std::fs::File::open(path).and_then(|it| it.take(MAX_FILE + 1).read_to_end(&mut bytes));
        if read.map_err(|error| unreadable(&error))? as u64 > MAX_FILE {
            return Err(unreadable(&format_args!("it is over {} MiB", MAX_FILE >> 20)));
        }
        let text = dafs_transport::decode_text(&bytes);
        let text = text.lines().flat_map(|line| with_plain_spaces(line).chain(['\n'])).collect();
        Ok(Self { kind, path: path.to_owned(), text })
    }

    pub fn fields(&self) -> Result<Vec<Field<'_>>, ConfigError> {
        // The parser's own rendering quotes the line, which may hold a secret.
        let table = DeTable::parse(&self.text).map_err(|error| {
            let line = self.line_at(error.span().map_or(0, |span| span.start));
            let text = self.text.lines().nth(line - 1).unwrap_or_default();
            let hint = if text.contains(['“', '”', '‘', '’']) {
                "; use straight quotes"
            } else {
                "; a line reads name = \"text\""
            };
            self.mistake(line, format_args!("{}{hint}", error.message()))
        })?;
        Ok(self.fields_of(table.into_inner()))
    }

    pub fn mistake(&self, line: usize, what: impl Display) -> ConfigError {
        ConfigError(format!("{} {:?}, line {line}: {what}", self.kind, self.path))
    }

    fn fields_of<'a>(&'a self, table: DeTable<'a>) -> Vec<Field<'a>> {
        let fields = table.into_iter().map(|(name, value)| Field {
            document: self,
            offset: name.span().start,
            name: name.get_ref().trim().to_owned(),
            value: value.into_inner(),
        });
        let mut fields: Vec<_> = fields.collect();
        fields.sort_by_key(|field| field.offset);
        fields
    }

    fn line_at(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }
}

impl<'a> Field<'a> {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn mistake(&self, what: impl Display) -> ConfigError {
        self.document.mistake(self.document.line_at(self.offset), what)
    }

    /// Which of `names` it has. Case does not count, and `_` stands for `-`.
    pub fn among(&self, names: &[&'static str]) -> Result<&'static str, ConfigError> {
        let typed = self.name.to_lowercase().replace('_', "-");
        names.iter().copied().find(|name| *name == typed).ok_or_else(|| {
            let nearest = nearest(&typed, names.iter().copied());
            // A key in the place of a name must not reach the log.
            let shown = if typed.starts_with("dafs-key-") { "dafs-key-…" } else { &self.name };
            self.mistake(format_args!("unknown setting {shown:?}; the nearest is {nearest:?}"))
        })
    }

    pub fn is_table(&self) -> bool {
        self.value.is_table()
    }

    pub fn fields(&self) -> Result<Vec<Self>, ConfigError> {
        let table = self.value.as_table().ok_or_else(|| self.expected("a table"))?;
        let fields = self.document.fields_of(table.clone());
        match fields.iter().find(|field| field.name.contains('\u{fffd}')) {
            Some(field) => Err(field.mistake(NOT_UNICODE)),
            None => Ok(fields),
        }
    }

    /// The items of a list. Any other value is a list of one.
    pub fn items(&self) -> Vec<Self> {
        let item = |value: &Spanned<DeValue<'a>>| Self {
            document: self.document,
            name: self.name.clone(),
            offset: value.span().start,
            value: value.get_ref().clone(),
        };
        self.value
            .as_array()
            .map_or_else(|| vec![self.clone()], |all| all.iter().map(item).collect())
    }

    pub fn text(&self) -> Result<String, ConfigError> {
        match self.value.as_str().map(str::trim) {
            None | Some("") => Err(self.expected("text in quotes")),
            Some(text) if text.contains('\u{fffd}') => Err(self.mistake(NOT_UNICODE)),
            Some(text) => Ok(text.to_owned()),
        }
    }

    /// A number or a truth value as it was written, in quotes or not.
    pub fn scalar(&self) -> Result<String, ConfigError> {
        match &self.value {
            DeValue::Integer(number) => Ok(number.to_string()),
            DeValue::Float(number) => Ok(number.to_string()),
            DeValue::Boolean(truth) => Ok(truth.to_string()),
            DeValue::String(text) => Ok(text.trim().to_owned()),
            _ => Err(self.expected("a single value")),
        }
    }

    pub fn flag(&self) -> Result<bool, ConfigError> {
        self.scalar()?.to_lowercase().parse().map_err(|_| self.expected("true or false"))
    }

    /// A user or group id. The highest number means "none" to the kernel.
    pub fn id(&self) -> Result<u32, ConfigError> {
        let id = self.scalar()?.parse().ok().filter(|&id| id != u32::MAX);
        id.ok_or_else(|| self.expected("a number, as `id` prints it"))
    }

    pub fn path(&self) -> Result<PathBuf, ConfigError> {
        Ok(self.resolve(self.text()?.as_ref()))
    }

    pub fn resolve(&self, path: &Path) -> PathBuf {
        match (path.strip_prefix("~"), std::env::home_dir()) {
            (Ok(rest), Some(home)) => home.join(rest),
            _ => self.document.path.parent().unwrap_or(Path::new("")).join(path),
        }
    }

    fn expected(&self, what: &str) -> ConfigError {
        self.mistake(format_args!("{:?} must be {what}", self.name))
    }
}

/// Text pasted from a web page has no-break spaces. Those in quotes may be part of a name, and stay.
fn with_plain_spaces(line: &str) -> impl Iterator<Item = char> {
    let is_blank = |c: char| c.is_whitespace() || "\u{feff}\u{200b}\u{1a}".contains(c);
    let (mut quote, mut is_escaped) = (None, false);
    line.trim_matches(is_blank).chars().map(move |c| {
        match (quote, c) {
            _ if std::mem::take(&mut is_escaped) => {}
            (None, '"' | '\'') => quote = Some(c),
            (None, _) if is_blank(c) => return ' ',
            (Some('"'), '\\') => is_escaped = true,
            _ => quote = quote.filter(|&open| open != c),
        }
        c
    })
}

pub(super) fn nearest<'a>(typed: &str, names: impl Iterator<Item = &'a str>) -> &'a str {
    let likeness = |name| strsim::jaro_winkler(typed, name);
    names.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}
