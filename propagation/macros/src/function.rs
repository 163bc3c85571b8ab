//! Wraps one function's body in a scope.
//!
//! The expansion enters the scope in one statement and runs the body in the next. The database is
//! borrowed only by the first, so the body is free to use `&mut self`, with no handle cloned.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{
    Block, Error, FnArg, Ident, Pat, Receiver, ReceiverKind, Result, ReturnType, Signature, Stmt,
    Type, parse_quote, parse_quote_spanned,
};

use crate::options::Options;
use crate::signature::{self, Returns};

/// Rewrites `body`. `owner` is the type or trait that the function belongs to, if that is known.
pub fn wrap(
    options: &Options,
    owner: Option<&Ident>,
    signature: &mut Signature,
    body: &mut Block,
) -> Result<()> {
    check(signature)?;
    let db = signature::database(signature, options.db.as_ref()).ok_or_else(|| {
        let message = "no database in reach: take a parameter named `db`, or `self` with a field \
                       named `db`, or say where it is with #[transactional(db = ..)]";
        Error::new(signature.ident.span(), message)
    })?;
    let [definition, entered, retry, result] =
        ["definition", "entered", "retry", "result"].map(local);
    let define = define(options, owner, &signature.ident);
    let rule = rollback_rule(options);
    let returned = signature::nameable_return_type(signature, parse_quote!(_));
    // Errors about the return type point at it, and the scope's location is the function's name.
    let at_type = Span::mixed_site().located_at(returned.span());
    let at_name = signature.ident.span();
    let scope = options.scope.clone().unwrap_or_else(|| local("scope"));
    let statements = std::mem::take(&mut body.stmts);
    let closure = |prelude: TokenStream| {
        quote_spanned! {at_type=>
            |#scope: &::pentimento::Scope| -> #returned { let _ = #scope; #prelude #(#statements)* }
        }
    };
    let enter = |retry: TokenStream| {
        let arguments = quote!(&#db, &#definition, #retry);
        quote_spanned!(at_name=> ::pentimento::__private::enter(#arguments))
    };

    let expansion = if options.retry {
        let Copies { before, each_attempt, between } = Copies::of_arguments(signature);
        let enter = enter(quote!(::core::option::Option::Some(&#retry)));
        let closure = closure(each_attempt);
        let attempt = quote_spanned!(at_type=> #entered.attempt(&mut #retry, #closure, #rule));
        quote! {
            let #definition = #define;
            let mut #retry = ::pentimento::__private::retry(&#definition);
            #before
            loop {
                let mut #entered = #enter;
                if let ::core::option::Option::Some(#result) = #attempt {
                    return #result;
                }
                #between
            }
        }
    } else {
        let enter = enter(quote!(::core::option::Option::None));
        let closure = closure(TokenStream::new());
        let run = quote_spanned!(at_type=> #entered.run(#closure, #rule));
        quote! {
            let #definition = #define;
            let mut #entered = #enter;
            #run
        }
    };
    body.stmts = vec![Stmt::Expr(syn::Expr::Verbatim(expansion), None)];
    Ok(())
}

/// Refuses a function that cannot run in a scope.
pub fn check(signature: &Signature) -> Result<()> {
    if let Some(keyword) = signature.asyncness {
        let message = "an async fn cannot be #[transactional], as scopes belong to a thread: make \
                       this a plain fn, and call it through `spawn_blocking`";
        return Err(Error::new(keyword.span, message));
    }
    if let Some(keyword) = signature.constness {
        let message = "a const fn cannot be #[transactional]: drop `const`";
        return Err(Error::new(keyword.span, message));
    }
    if signature::returns(signature) == Returns::Plain {
        let message = "a #[transactional] function must return `Result<T, E>` with \
                       `E: From<pentimento::Error>`, as beginning and committing can fail";
        return Err(match &signature.output {
            ReturnType::Type(_, returned) => Error::new_spanned(returned, message),
            ReturnType::Default => Error::new(signature.ident.span(), message),
        });
    }
    Ok(())
}

/// A variable that the user's code can neither see nor shadow. It has a prefix because hygiene
/// would not keep it apart from a constant of the same name.
fn local(name: &str) -> Ident {
    format_ident!("__pentimento_{name}", span = Span::mixed_site())
}

fn define(options: &Options, owner: Option<&Ident>, function: &Ident) -> TokenStream {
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
fn rollback_rule(options: &Options) -> TokenStream {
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
struct Copies {
    before: TokenStream,
    each_attempt: TokenStream,
    between: TokenStream,
}

impl Copies {
    /// Builds the statements, and turns the signature's patterns into plain names, so that each
    /// attempt can bind the patterns anew.
    fn of_arguments(signature: &mut Signature) -> Self {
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
