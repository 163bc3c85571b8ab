//! What can be told from a function's signature, before types are known.

use proc_macro2::{TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::visit_mut::{self, VisitMut};
use syn::{
    Expr, FnArg, GenericArgument, Pat, PathArguments, ReturnType, Signature, TraitBound, Type,
    parse_quote,
};

/// Common types that are surely no alias of `Result`, for which we can give the best message.
const PLAIN_TYPES: &[&str] = &[
    "Option", "Self", "String", "Vec", "bool", "char", "f32", "f64", "i8", "i16", "i32", "i64",
    "i128", "isize", "u8", "u16", "u32", "u64", "u128", "usize",
];

/// Whether a function returns a `Result`.
#[derive(Clone, Copy, PartialEq)]
pub enum Returns {
    /// The type's name ends in `Result`.
    Result,
    /// Only the compiler can tell: the type may be an alias.
    Unknown,
    /// The type is surely no `Result`.
    Plain,
}

pub fn returns(signature: &Signature) -> Returns {
    let ReturnType::Type(_, returned) = &signature.output else { return Returns::Plain };
    classify(returned)
}

pub fn classify(returned: &Type) -> Returns {
    match ungrouped(returned) {
        Type::Path(returned) => {
            match returned.path.segments.last().map(|it| it.ident.to_string()) {
                Some(name) if name.ends_with("Result") => Returns::Result,
                Some(name) if PLAIN_TYPES.contains(&name.as_str()) => Returns::Plain,
                _ => Returns::Unknown,
            }
        }
        Type::Macro(_) => Returns::Unknown,
        _ => Returns::Plain,
    }
}

/// Whether the function is `async`, or its return type has an `impl` or `dyn` of a trait whose name
/// ends in `Future`.
pub fn names_a_future(signature: &Signature) -> bool {
    struct Search(bool);
    impl VisitMut for Search {
        // A bound's arguments are not searched: an iterator of futures is no future.
        fn visit_trait_bound_mut(&mut self, bound: &mut TraitBound) {
            let name = bound.path.segments.last().map(|segment| segment.ident.to_string());
            self.0 |= name.is_some_and(|name| name.ends_with("Future"));
        }
    }
    let mut search = Search(signature.asyncness.is_some());
    search.visit_return_type_mut(&mut signature.output.clone());
    search.0
}

/// The `Output` of the future that a plain `fn` returns, if its return type spells that out.
pub fn future_output(signature: &Signature) -> Option<Type> {
    struct Search(Option<Type>);
    impl VisitMut for Search {
        fn visit_trait_bound_mut(&mut self, bound: &mut TraitBound) {
            if let Some(last) = bound.path.segments.last().filter(|last| last.ident == "Future")
                && let PathArguments::AngleBracketed(arguments) = &last.arguments
                && let Some(GenericArgument::AssocType(output)) = arguments.args.first()
            {
                self.0.get_or_insert_with(|| output.ty.clone());
            }
        }
    }
    // A `Result` of a future is a blocking function's.
    let ReturnType::Type(_, returned) = &signature.output else { return None };
    let is_future = match ungrouped(returned) {
        Type::Path(path) => path.path.segments.last().is_some_and(|last| last.ident == "Pin"),
        other => matches!(other, Type::ImplTrait(_)),
    };
    let mut search = Search(None);
    search.visit_type_mut(&mut returned.clone());
    search.0.filter(|_| is_future && signature.asyncness.is_none())
}

/// The returned type, or the one in a returned `Option` or `Vec`, if only the compiler can tell
/// whether it is a future, as with an alias such as `BoxFuture`.
pub fn possible_future(signature: &Signature) -> Option<Type> {
    let ReturnType::Type(_, returned) = &signature.output else { return None };
    let mut returned = ungrouped(returned);
    while let Type::Path(outer) = returned
        && let Some(outer) = outer.path.segments.last()
        && (outer.ident == "Option" || outer.ident == "Vec")
        && let PathArguments::AngleBracketed(arguments) = &outer.arguments
        && let Some(GenericArgument::Type(inner)) = arguments.args.first()
    {
        returned = ungrouped(inner);
    }
    // A body cannot name a type that has `impl Trait` in it.
    let is_nameable = !mentions(returned.to_token_stream(), "impl");
    (is_nameable && classify(returned) == Returns::Unknown).then(|| returned.clone())
}

/// Sees through parentheses, and the invisible ones around a `macro_rules` argument.
pub fn ungrouped(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => ungrouped(&group.elem),
        Type::Paren(paren) => ungrouped(&paren.elem),
        _ => ty,
    }
}

/// The return type as a function's body may write it, with `hole` for each `impl Trait`.
pub fn nameable_return_type(signature: &Signature, hole: Type) -> Type {
    struct Replace(Type);
    impl VisitMut for Replace {
        fn visit_type_mut(&mut self, ty: &mut Type) {
            match ty {
                Type::ImplTrait(_) => *ty = self.0.clone(),
                _ => visit_mut::visit_type_mut(self, ty),
            }
        }
    }
    let ReturnType::Type(_, returned) = &signature.output else { return parse_quote!(()) };
    let mut returned = (**returned).clone();
    Replace(hole).visit_type_mut(&mut returned);
    returned
}

/// The expression for the database: the `db` option, else a parameter named `db`, else `self.db`.
pub fn database(signature: &Signature, option: Option<&Expr>) -> Option<TokenStream> {
    let receiver = signature.receiver().map(|receiver| receiver.self_token);
    let option = option.map(Expr::to_token_stream);
    // A block's `db = self.store` is of no use to its associated functions.
    let option = option.filter(|db| receiver.is_some() || !mentions(db.clone(), "self"));
    let parameter = signature.inputs.iter().find_map(|input| match input {
        FnArg::Typed(typed) => match &*typed.pat {
            Pat::Ident(name) if name.ident == "db" => Some(name.ident.to_token_stream()),
            _ => None,
        },
        FnArg::Receiver(_) => None,
    });
    let field = receiver.map(|receiver| {
        // If there is no such field, the compiler's error then points at the attribute.
        let field = quote!(db);
        quote_spanned!(receiver.span=> #receiver.#field)
    });
    option.or(parameter).or(field)
}

/// Whether `word` occurs in `tokens`, at any depth.
pub fn mentions(tokens: TokenStream, word: &str) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Ident(ident) => ident == word,
        TokenTree::Group(group) => mentions(group.stream(), word),
        _ => false,
    })
}
