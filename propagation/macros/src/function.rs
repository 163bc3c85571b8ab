//! Wraps one function's body in a scope.
//!
//! The expansion enters the scope in one statement and runs the body in the next. The database is
//! borrowed only by the first, so the body is free to use `&mut self`, with no handle cloned.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Block, Error, Ident, Result, ReturnType, Signature, Stmt, parse_quote};

use crate::future;
use crate::options::Options;
use crate::parts::{Copies, define, local, rollback_rule};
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
    let define = define(options, owner, &signature.ident);
    if signature.asyncness.is_some() || signature::future_output(signature).is_some() {
        return future::wrap(options, &db, &define, signature, body);
    }
    let [definition, entered, retry, result] =
        ["definition", "entered", "retry", "result"].map(local);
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
    if let Some(keyword) = signature.constness {
        let message = "a const fn cannot be #[transactional]: drop `const`";
        return Err(Error::new(keyword.span, message));
    }
    let output = signature::future_output(signature);
    if output.map_or_else(|| signature::returns(signature), |it| signature::classify(&it))
        == Returns::Plain
    {
        let message = "a #[transactional] function must return `Result<T, E>` with \
                       `E: From<pentimento::Error>`, as beginning and committing can fail";
        return Err(match &signature.output {
            ReturnType::Type(_, returned) => Error::new_spanned(returned, message),
            ReturnType::Default => Error::new(signature.ident.span(), message),
        });
    }
    Ok(())
}
