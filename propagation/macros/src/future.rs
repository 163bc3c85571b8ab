//! Wraps the body of an `async fn` in an async scope, or the block that a function returns as its
//! future. The second is the form that `#[async_trait]` leaves a method in.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Block, Error, Expr, Result, Signature, Stmt, parse_quote};

use crate::options::Options;
use crate::parts::{Copies, local, rollback_rule};
use crate::signature;

/// Rewrites `body`. `db` and `define` are the expressions for the database and the definition.
pub fn wrap(
    options: &Options,
    db: &TokenStream,
    define: &TokenStream,
    signature: &mut Signature,
    body: &mut Block,
) -> Result<()> {
    let (returned, body) = match signature::future_output(signature) {
        Some(output) => (output, returned_block(signature, body)?),
        None => (signature::nameable_return_type(signature, parse_quote!(_)), body),
    };
    let [definition, entered, retry, result, outcome, value] =
        ["definition", "entered", "retry", "result", "outcome", "value"].map(local);
    // Errors about the return type point at it, and the scope's location is the function's name.
    let at_type = Span::mixed_site().located_at(returned.span());
    let (rule, statements) = (rollback_rule(options), std::mem::take(&mut body.stmts));
    // An async block's type cannot be written down, but the first `return` in it decides that.
    let declare_type = quote_spanned! {at_type=>
        if let ::core::option::Option::Some(#value) = ::core::option::Option::None::<#returned> {
            return #value;
        }
    };
    let retrying = match options.retry {
        true => quote!(::core::option::Option::Some(&#retry)),
        false => quote!(::core::option::Option::None),
    };
    let arguments = quote!(&#db, &#definition, #retrying);
    let enter = quote_spanned!(signature.ident.span()=> ::pentimento::__private::AsyncEntered::enter(&mut #entered, #arguments));
    let scope = options.scope.as_ref().map(|scope| quote!(let #scope = &#entered.scope();));
    let Copies { before, each_attempt, between } =
        if options.retry { Copies::of_arguments(signature) } else { Copies::default() };
    let attempt = quote_spanned! {at_type=>
        let mut #entered = <::pentimento::__private::AsyncEntered as ::core::default::Default>::default();
        if let ::core::result::Result::Err(#value) = #enter.await {
            return ::pentimento::__private::refuse(#value);
        }
        let #result: #returned = {
            #scope
            #each_attempt
            let #value = ::core::pin::pin!(
                ::core::option::Option::Some(async { #declare_type #(#statements)* })
            );
            #entered.run(#value).await
        };
        let #value = ::pentimento::__private::fails(&#result, #rule);
        let #outcome = #entered.exit(#value).await;
    };
    let conclude = quote_spanned!(at_type=> ::pentimento::__private::conclude(#outcome, #result));
    let rest = match options.retry {
        false => quote!(#attempt #conclude),
        true => quote! {
            let mut #retry = ::pentimento::__private::retry(&#definition);
            #before
            loop {
                #attempt
                match #entered.retry_after(#outcome, &mut #retry) {
                    ::core::ops::ControlFlow::Break(#outcome) => return #conclude,
                    ::core::ops::ControlFlow::Continue(#value) => {
                        ::core::mem::drop(#result);
                        #value.await;
                    }
                }
                #between
            }
        },
    };
    let expansion = quote!(#declare_type let #definition = #define; #rest);
    body.stmts = vec![Stmt::Expr(Expr::Verbatim(expansion), None)];
    Ok(())
}

/// The `async` block that a function's body ends in, by itself or as the argument of `Box::pin`.
fn returned_block<'a>(signature: &Signature, body: &'a mut Block) -> Result<&'a mut Block> {
    let mut earlier = body.stmts.iter().rev().skip(1).filter(|it| !matches!(it, Stmt::Item(_)));
    if let Some(span) = earlier.find_map(|statement| find_return(statement.to_token_stream())) {
        let message = "a future that is returned early would run with no scope: move this `return` \
                       into the last async block, or make the function an async fn";
        return Err(Error::new(span, message));
    }
    let last = match body.stmts.last_mut() {
        Some(Stmt::Expr(Expr::Call(call), None)) => call.args.last_mut(),
        Some(Stmt::Expr(last, None)) => Some(last),
        _ => None,
    };
    match last {
        Some(Expr::Async(future)) if future.capture.is_some() => Ok(&mut future.block),
        _ => {
            let message = "a #[transactional] function that returns a future must end in \
                           `async move { .. }` or `Box::pin(async move { .. })`: do that, or make it \
                           an async fn";
            Err(Error::new(signature.ident.span(), message))
        }
    }
}

fn find_return(tokens: TokenStream) -> Option<Span> {
    tokens.into_iter().find_map(|token| match token {
        TokenTree::Ident(word) if word == "return" => Some(word.span()),
        TokenTree::Group(group) => find_return(group.stream()),
        _ => None,
    })
}
