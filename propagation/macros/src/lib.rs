//! Pentimento's `#[transactional]` attribute, and `#[derive(Key)]`.
//!
//! This crate is internal and has no stable API: depend on `pentimento`, which documents it.
#![forbid(unsafe_code)]

mod block;
mod function;
mod future;
mod inherit;
mod key;
mod options;
mod parts;
mod signature;

use proc_macro::TokenStream;
use quote::ToTokens;
use syn::{Error, Item, Result, TraitItemFn};

use crate::options::Options;

// Rustdoc appends this to the documentation of the re-export.
/// The attribute expands to code that names `::pentimento`, so do not rename that dependency.
#[proc_macro_attribute]
pub fn transactional(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(options, item.clone()).unwrap_or_else(|error| report(error, item)).into()
}

/// The derive expands to code that names `::pentimento`, so do not rename that dependency.
#[proc_macro_derive(Key)]
pub fn derive_key(item: TokenStream) -> TokenStream {
    key::expand(syn::parse_macro_input!(item)).unwrap_or_else(Error::into_compile_error).into()
}

/// Expands an `impl` block, given the settings of its trait.
#[doc(hidden)]
#[proc_macro]
pub fn inherit_transactional(input: TokenStream) -> TokenStream {
    let inherit::Reply { inherited, options, item } = syn::parse_macro_input!(input);
    let original = item.to_token_stream().into();
    let expanded = block::expand_impl(&options, item, Some(&inherited));
    expanded.unwrap_or_else(|error| report(error, original)).into()
}

fn expand(options: TokenStream, item: TokenStream) -> Result<proc_macro2::TokenStream> {
    let options: Options = syn::parse(options)?;
    match syn::parse(item.clone())? {
        Item::Impl(item) if options.inherit.is_some() => inherit::ask_trait(&options, &item),
        Item::Impl(item) => block::expand_impl(&options, item, None),
        Item::Trait(item) => block::expand_trait(&options, item),
        Item::Fn(mut item) => {
            options.refuse_inherit()?;
            if !options.skip {
                function::wrap(&options, None, &mut item.sig, &mut item.block)?;
            }
            Ok(item.into_token_stream())
        }
        other => Err(match syn::parse::<TraitItemFn>(item) {
            Ok(method) => Error::new(
                method.sig.ident.span(),
                "this method has no body: put #[transactional] on its trait as well, and \
                 #[transactional(inherit)] on each impl",
            ),
            Err(_) => Error::new_spanned(
                other,
                "#[transactional] goes on a function, a method, an impl block or a trait",
            ),
        }),
    }
}

/// Keeps the item beside the error, so that its users report no errors of their own.
fn report(error: Error, item: TokenStream) -> proc_macro2::TokenStream {
    let mut output = error.into_compile_error();
    match syn::parse(item.clone()) {
        Ok(parsed) => block::without_attributes(parsed).to_tokens(&mut output),
        Err(_) => output.extend(proc_macro2::TokenStream::from(item)),
    }
    output
}
