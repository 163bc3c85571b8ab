//! The options between the attribute's parentheses.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::{Attribute, Error, Expr, Ident, Meta, Pat, Result, Token};

const OPTIONS: &str = "propagation, isolation, timeout, lock_timeout, durability, read_only, \
                       rollback_for, no_rollback_for, retry, name, db, scope, inherit or skip";
const PROPAGATIONS: &[&str] =
    &["Required", "RequiresNew", "Nested", "Supports", "NotSupported", "Mandatory", "Never"];
const ISOLATIONS: &[&str] =
    &["ReadUncommitted", "ReadCommitted", "RepeatableRead", "Snapshot", "Serializable"];
const DURABILITIES: &[&str] = &["Sync", "Buffered", "Deferred"];

/// One attribute's options.
#[derive(Clone, Default)]
pub struct Options {
    /// The options as they were written, for a trait to hand to its impls.
    pub tokens: TokenStream,
    /// Whether any option describes the transaction, rather than where to find things.
    pub has_settings: bool,
    pub propagation: Option<TokenStream>,
    /// Calls on a `Definition`, such as `.timeout(..)`.
    pub builder_calls: TokenStream,
    pub read_only: Option<TokenStream>,
    pub rollback_for: Vec<TokenStream>,
    pub no_rollback_for: Vec<TokenStream>,
    pub retry: bool,
    pub db: Option<Expr>,
    pub scope: Option<Ident>,
    pub inherit: Option<Span>,
    pub skip: bool,
}

impl Options {
    /// Removes a method's own attribute, and returns its options.
    pub fn take_from(attributes: &mut Vec<Attribute>) -> Result<Option<Self>> {
        let ours: Vec<_> = attributes.extract_if(.., |attribute| is_ours(attribute)).collect();
        let options: Self = match ours.as_slice() {
            [] => return Ok(None),
            [only] if matches!(only.meta, Meta::Path(_)) => Self::default(),
            [only] => only.parse_args()?,
            [_, second, ..] => {
                return Err(Error::new_spanned(second, "merge these into one #[transactional]"));
            }
        };
        options.refuse_inherit()?;
        Ok(Some(options))
    }

    pub fn refuse_inherit(&self) -> Result<()> {
        self.inherit.map_or(Ok(()), |span| Err(misplaced_inherit(span)))
    }

    fn parse_option(&mut self, key: &Ident, input: ParseStream<'_>) -> Result<()> {
        let name = key.to_string();
        self.has_settings |= !matches!(name.as_str(), "db" | "scope" | "inherit");
        match name.as_str() {
            "propagation" => {
                self.propagation = Some(variant(value(key, input)?, "Propagation", PROPAGATIONS)?);
            }
            "isolation" => self.call(key, variant(value(key, input)?, "Isolation", ISOLATIONS)?),
            "durability" => {
                self.call(key, variant(value(key, input)?, "Durability", DURABILITIES)?);
            }
            "timeout" | "lock_timeout" | "name" => self.call(key, value::<Expr>(key, input)?),
            "read_only" => self.read_only = Some(optional(key, input)?.unwrap_or(quote!(true))),
            "rollback_for" => self.rollback_for.push(value::<Rule>(key, input)?.0),
            "no_rollback_for" => self.no_rollback_for.push(value::<Rule>(key, input)?.0),
            "retry" => {
                self.retry = true;
                if let Some(bound) = optional(key, input)? {
                    self.call(&Ident::new("max_retries", key.span()), bound);
                }
            }
            "db" => self.db = Some(value(key, input)?),
            "scope" => self.scope = Some(value(key, input)?),
            "inherit" => self.inherit = Some(key.span()),
            "skip" => self.skip = true,
            _ => {
                let message = format!("unknown option `{name}`: use {OPTIONS}");
                return Err(Error::new(key.span(), message));
            }
        }
        Ok(())
    }

    fn call(&mut self, method: &Ident, argument: impl ToTokens) {
        self.builder_calls.extend(quote!(.#method(#argument)));
    }
}

impl Parse for Options {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let mut options = Self { tokens: input.fork().parse()?, ..Self::default() };
        let mut seen = Vec::new();
        while !input.is_empty() {
            let key = Ident::parse_any(input)
                .map_err(|error| Error::new(error.span(), format!("expected {OPTIONS}")))?;
            if seen.contains(&key) && key != "rollback_for" && key != "no_rollback_for" {
                return Err(Error::new(key.span(), format!("`{key}` is given twice: keep one")));
            }
            options.parse_option(&key, input)?;
            seen.push(key);
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        Ok(options)
    }
}

pub fn is_ours(attribute: &Attribute) -> bool {
    attribute.path().segments.last().is_some_and(|segment| segment.ident == "transactional")
}

pub fn misplaced_inherit(span: Span) -> Error {
    Error::new(span, "`inherit` takes a trait's settings: put it on an `impl Trait for Type` block")
}

fn value<T: Parse>(key: &Ident, input: ParseStream<'_>) -> Result<T> {
    match input.parse::<Token![=]>() {
        Ok(_) => input.parse(),
        Err(_) => Err(Error::new(key.span(), format!("`{key}` needs a value: write `{key} = ..`"))),
    }
}

fn optional(key: &Ident, input: ParseStream<'_>) -> Result<Option<TokenStream>> {
    input.peek(Token![=]).then(|| value(key, input).map(Expr::into_token_stream)).transpose()
}

/// Turns a bare variant, such as `Nested`, into its full path. Constants, variables and other
/// expressions pass through.
fn variant(value: Expr, enumeration: &str, variants: &[&str]) -> Result<TokenStream> {
    let Ok(word) = syn::parse2::<Ident>(value.to_token_stream()) else {
        return Ok(value.into_token_stream());
    };
    let text = word.to_string();
    if variants.contains(&text.as_str()) {
        let enumeration = Ident::new(enumeration, word.span());
        Ok(quote_spanned!(word.span()=> ::pentimento::#enumeration::#word))
    } else if text.starts_with(char::is_uppercase) && text.contains(char::is_lowercase) {
        let message = format!("unknown {enumeration} `{text}`: use one of {}", variants.join(", "));
        Err(Error::new(word.span(), message))
    } else {
        Ok(word.into_token_stream())
    }
}

/// A pattern on the error, with alternatives and a guard as in a `match` arm.
struct Rule(TokenStream);

impl Parse for Rule {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let mut tokens = Pat::parse_multi_with_leading_vert(input)?.into_token_stream();
        if let Some(keyword) = input.parse::<Option<Token![if]>>()? {
            let guard: Expr = input.parse()?;
            tokens.extend(quote!(#keyword #guard));
        }
        Ok(Self(tokens))
    }
}
