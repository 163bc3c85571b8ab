//! The pieces of an expansion that are the same for a blocking function and an async one.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{
    FnArg, Ident, Pat, Receiver, ReceiverKind, Signature, Type, parse_quote, parse_quote_spanned,
};

use crate::options::Options;
use crate::signature;

/// A variable that the user's code can neither see nor shadow. It has a prefix because hygiene
/// would not keep it apart from a constant of the same name.
pub fn local(name: &str) -> Ident {
    format_ident!("__pentimento_{name}", span = Span::mixed_site())
}

pub fn define(options: &Options, owner: Option<&Ident>, function: &Ident) -> TokenStream {
    let name = owner.map_or_else(|| function.to_string(), |owner| format!("{owner}::{function}"));
    let required = quote!(::pentimento::Propagation::Required);
    let propagation = options.propagation.as_ref().unwrap_or(&required);
    let calls = &options.builder_calls;
    let definition = quote!(::pentimento::Definition::<()>::new(#propagation).name(#name) #calls);
    match &options.read_only {
        Some(flag) => quote!(::pentimento::__private::read_only_if(#definition, #flag)),
        None => definition,
    }
}

/// A closure that says whether an error rolls back. A `Definition`'s own rules would allocate.
pub fn rollback_rule(options: &Options) -> TokenStream {
    let Options { rollback_for, no_rollback_for, .. } = options;
    let error = local("error");
    quote! {
        |#error| ::pentimento::__private::rolls_back(
            [#(::core::matches!(#error, #rollback_for)),*],
            [#(::core::matches!(#error, #no_rollback_for)),*],
        )
    }
}

/// The statements that give each attempt the arguments as the caller passed them.
#[derive(Default)]
pub struct Copies {
    pub before: TokenStream,
    pub each_attempt: TokenStream,
    pub between: TokenStream,
}

impl Copies {
    /// Builds the statements, and turns the signature's patterns into plain names, so that each
    /// attempt can bind the patterns anew.
    pub fn of_arguments(signature: &mut Signature) -> Self {
        let mut copies = Self::default();
        for (position, input) in signature.inputs.iter_mut().enumerate() {
            match input {
                FnArg::Receiver(receiver) => {
                    if is_borrowed(receiver) {
                        continue;
                    }
                    // `self` cannot be bound again, but it can be assigned.
                    receiver.mutability.get_or_insert_default();
                    let (this, original) = (receiver.self_token, local("self"));
                    let copy = quote_spanned!(this.span=> ::pentimento::__private::for_retry);
                    copies.before = quote!(let #original = #copy(&#this););
                    copies.between = quote!(#this = #copy(&#original););
                }
                FnArg::Typed(argument) => {
                    let name = match &*argument.pat {
                        Pat::Wild(_) => continue,
                        Pat::Ident(binding) => binding.ident.clone(),
                        _ => local(&format!("argument_{position}")),
                    };
                    let pattern = std::mem::replace(&mut *argument.pat, parse_quote!(#name));
                    let at_type = Span::mixed_site().located_at(argument.ty.span());
                    let copy: syn::Expr = match signature::ungrouped(&argument.ty) {
                        Type::Reference(reference) if reference.mutability.is_some() => {
                            parse_quote_spanned!(at_type=> &mut *#name)
                        }
                        _ => parse_quote_spanned! {at_type=>
                            ::pentimento::__private::for_retry(&#name)
                        },
                    };
                    let attributes = &argument.attrs;
                    copies.each_attempt.extend(quote! {
                        #(#attributes)*
                        // An argument such as `db` may be there for the options alone.
                        #[allow(unused_variables)]
                        let #pattern = #copy;
                    });
                }
            }
        }
        copies
    }
}

fn is_borrowed(receiver: &Receiver) -> bool {
    match &receiver.kind {
        ReceiverKind::Value => false,
        ReceiverKind::Typed(_, ty) => matches!(signature::ungrouped(ty), Type::Reference(_)),
        _ => true,
    }
}
