//! Carries a trait's settings to its impls.
//!
//! An attribute sees only its own item. So a trait also defines a macro of its own name, which
//! every `use` of the trait imports too. An impl that says `inherit` passes itself to that macro,
//! which adds the trait's settings and calls back into this crate.

use std::hash::{DefaultHasher, Hash, Hasher};

use proc_macro2::{Group, Span, TokenStream, TokenTree};
use quote::{ToTokens, format_ident, quote};
use syn::parse::{Parse, ParseStream};
use syn::{
    Ident, ItemImpl, ItemTrait, PathArguments, Result, Signature, Visibility, braced, parenthesized,
};

use crate::options::{self, Options};

/// Defines the trait's macro. `methods` are those with an attribute of their own.
pub fn publish(
    item: &ItemTrait,
    options: &Options,
    methods: &[(Ident, TokenStream)],
) -> TokenStream {
    let ItemTrait { vis, ident, .. } = item;
    let whole_trait = &options.tokens;
    let methods = methods.iter().map(|(name, options)| quote!(#name(#options)));
    let settings = anchor_crate_paths(quote!((#whole_trait) #(#methods)*));
    let export = matches!(vis, Visibility::Public(_)).then(|| quote!(#[macro_export]));
    let unique = format_ident!("__pentimento_{ident}_{:x}", fingerprint(item));
    quote! {
        #[doc(hidden)]
        #[allow(non_local_definitions, unused_macros)]
        #export
        macro_rules! #unique {
            ($($request:tt)*) => {
                ::pentimento::__private::inherit_transactional! { { #settings } $($request)* }
            };
        }
        #[doc(hidden)]
        #[allow(unused_imports)]
        #vis use #unique as #ident;
    }
}

/// Exported macros share their crate's root, so traits of one name need different macro names.
fn fingerprint(item: &ItemTrait) -> u64 {
    let place = item.ident.span().unwrap();
    let mut hasher = DefaultHasher::new();
    (place.file(), place.line(), place.column()).hash(&mut hasher);
    item.to_token_stream().to_string().hash(&mut hasher);
    hasher.finish()
}

/// Makes `crate::` mean the trait's crate, wherever the impl is.
fn anchor_crate_paths(tokens: TokenStream) -> TokenStream {
    map_words(tokens, &|word| if word == "crate" { quote!($#word) } else { quote!(#word) })
}

fn map_words(tokens: TokenStream, change: &dyn Fn(Ident) -> TokenStream) -> TokenStream {
    let map = |token| match token {
        TokenTree::Ident(word) => change(word),
        TokenTree::Group(group) => {
            let mut mapped = Group::new(group.delimiter(), map_words(group.stream(), change));
            mapped.set_span(group.span());
            mapped.into_token_stream()
        }
        other => other.into(),
    };
    tokens.into_iter().map(map).collect()
}

/// Expands an impl to a call of its trait's macro.
pub fn ask_trait(options: &Options, item: &ItemImpl) -> Result<TokenStream> {
    let Some((path, _)) = &item.trait_ else {
        return Err(options::misplaced_inherit(options.inherit.unwrap_or_else(Span::call_site)));
    };
    let mut path = path.clone();
    path.segments.iter_mut().for_each(|segment| segment.arguments = PathArguments::None);
    let options = &options.tokens;
    Ok(quote!(#path! { (#options) #item }))
}

/// What the trait's macro calls back with.
pub struct Reply {
    pub inherited: Inherited,
    pub options: Options,
    pub item: ItemImpl,
}

impl Parse for Reply {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let settings;
        braced!(settings in input);
        let whole_trait = in_parentheses(&settings)?;
        let mut methods = Vec::new();
        while !settings.is_empty() {
            methods.push((settings.parse()?, in_parentheses(&settings)?));
        }
        let inherited = Inherited { whole_trait, methods };
        Ok(Self { inherited, options: in_parentheses(input)?, item: input.parse()? })
    }
}

fn in_parentheses<T: Parse>(input: ParseStream<'_>) -> Result<T> {
    let content;
    parenthesized!(content in input);
    content.parse()
}

/// The options on a trait and on its methods.
pub struct Inherited {
    whole_trait: TokenStream,
    methods: Vec<(Ident, TokenStream)>,
}

impl Inherited {
    /// The options on the trait's method of this name, and those on the trait.
    pub fn of(&self, method: &Signature) -> Result<(Option<Options>, Options)> {
        // The options came through `macro_rules`, whose hygiene would keep `self` and parameter
        // names from referring to the method's own. So they are given the method's span.
        let home = method.receiver().map_or(method.ident.span(), |it| it.self_token.span);
        let adopt = |tokens: &TokenStream| {
            syn::parse2(map_words(tokens.clone(), &|mut word| {
                if word != "$crate" {
                    word.set_span(word.span().resolved_at(home));
                }
                word.into_token_stream()
            }))
        };
        let own = self.methods.iter().find(|(name, _)| *name == method.ident);
        Ok((own.map(|(_, tokens)| adopt(tokens)).transpose()?, adopt(&self.whole_trait)?))
    }
}
