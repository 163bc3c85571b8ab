//! The attribute on an `impl` block or a trait: which methods it covers, and with what settings.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::spanned::Spanned;
use syn::{
    Block, Error, Ident, ImplItem, Item, ItemImpl, ItemTrait, Result, Signature, TraitItem, Type,
    parse_quote, parse_quote_spanned,
};

use crate::function;
use crate::inherit::{self, Inherited};
use crate::options::{self, Options};
use crate::signature::{self, Returns};

/// The attributes that bear on one method, nearest first.
struct Levels<'a> {
    method: Option<&'a Options>,
    block: &'a Options,
    trait_method: Option<&'a Options>,
    whole_trait: Option<&'a Options>,
}

impl Levels<'_> {
    /// Gives all of the nearest attribute's settings, and whether they were written for this
    /// method. Only `db` and `scope`, which do not describe the transaction, come from outside.
    fn resolve(&self) -> (Options, bool) {
        let block = Some(self.block).filter(|it| it.has_settings || self.whole_trait.is_none());
        let nearest = self.method.or(block).or(self.trait_method).or(self.whole_trait);
        let mut options = nearest.unwrap_or(self.block).clone();
        let all = [self.method, Some(self.block), self.trait_method, self.whole_trait];
        options.db = all.iter().flatten().find_map(|level| level.db.clone());
        options.scope = all.iter().flatten().find_map(|level| level.scope.clone());
        let is_named = self.method.or(self.trait_method).is_some_and(|level| !level.skip);
        (options, is_named)
    }
}

pub fn expand_impl(
    options: &Options,
    mut item: ItemImpl,
    inherited: Option<&Inherited>,
) -> Result<TokenStream> {
    let owner = match signature::ungrouped(&item.self_ty) {
        Type::Path(owner) => owner.path.segments.last().map(|segment| segment.ident.clone()),
        _ => None,
    };
    for member in &mut item.items {
        let ImplItem::Fn(method) = member else { continue };
        let own = Options::take_from(&mut method.attrs)?;
        let (trait_method, whole_trait) =
            inherited.map(|it| it.of(&method.sig)).transpose()?.unzip();
        let levels = Levels {
            method: own.as_ref(),
            block: options,
            trait_method: trait_method.as_ref().and_then(Option::as_ref),
            whole_trait: whole_trait.as_ref(),
        };
        if let Some(options) = select(&levels, &method.sig, &mut method.block) {
            function::wrap(&options, owner.as_ref(), &mut method.sig, &mut method.block)?;
        }
    }
    Ok(item.into_token_stream())
}

pub fn expand_trait(options: &Options, mut item: ItemTrait) -> Result<TokenStream> {
    options.refuse_inherit()?;
    let mut methods: Vec<(Ident, TokenStream)> = Vec::new();
    for member in &mut item.items {
        let TraitItem::Fn(method) = member else { continue };
        let own = Options::take_from(&mut method.attrs)?;
        if let Some(own) = &own {
            if !own.skip {
                function::check(&method.sig)?;
            }
            methods.push((method.sig.ident.clone(), own.tokens.clone()));
        }
        let levels =
            Levels { method: own.as_ref(), block: options, trait_method: None, whole_trait: None };
        let Some(body) = &mut method.default else { continue };
        let Some(options) = select(&levels, &method.sig, body) else { continue };
        let db = signature::database(&method.sig, options.db.as_ref());
        if options.db.is_none() && db.is_some_and(|db| signature::mentions(db, "self")) {
            let message = "no database in reach, as a trait has no fields: give it a method that \
                           returns one, and write #[transactional(db = self.db())]";
            return Err(Error::new(method.sig.ident.span(), message));
        }
        function::wrap(&options, Some(&item.ident), &mut method.sig, body)?;
    }
    let settings = inherit::publish(&item, options, &methods);
    Ok(quote!(#item #settings))
}

/// The options with which to wrap a method, or `None` to leave it alone, as a block's attribute
/// does with constructors and getters.
fn select(levels: &Levels<'_>, signature: &Signature, body: &mut Block) -> Option<Options> {
    let (options, is_named) = levels.resolve();
    if options.skip {
        return None;
    }
    if is_named {
        return Some(options);
    }
    if signature.constness.is_some() {
        return None;
    }
    signature::database(signature, options.db.as_ref())?;
    match signature::returns(signature) {
        Returns::Result => return Some(options),
        Returns::Unknown => refuse_hidden_result(signature, body),
        Returns::Plain => {}
    }
    warn_of_future(signature, body);
    None
}

/// Makes the compiler warn if the method returns a future, since it then gets no scope. On stable
/// Rust a macro can warn only by using something deprecated.
fn warn_of_future(signature: &Signature, body: &mut Block) {
    let returned = if signature::names_a_future(signature) {
        parse_quote!(::core::future::Pending<()>)
    } else if let Some(returned) = signature::possible_future(signature) {
        returned
    } else {
        return;
    };
    let at_name = Ident::new("check_for_future", signature.ident.span());
    let check = parse_quote_spanned! {Span::mixed_site()=>
        {
            use ::pentimento::__private::{ClassifyOther as _, Returned as __Returned};
            __Returned::<#returned>::PROBE.#at_name();
        };
    };
    body.stmts.insert(0, check);
}

/// Makes compiling fail if the method returns a `Result` under another name, since it would
/// otherwise lose its transaction silently.
fn refuse_hidden_result(signature: &Signature, body: &mut Block) {
    // With `impl Trait` replaced, the type's bounds might not hold; aliases of that form are rare.
    if signature::mentions(signature.output.to_token_stream(), "impl") {
        return;
    }
    let returned = signature::nameable_return_type(signature, parse_quote!(()));
    let at_type = Span::mixed_site().located_at(returned.span());
    let check = parse_quote_spanned! {at_type=>
        {
            use ::pentimento::__private::{ClassifyOther as _, Returned as __Returned};
            ::pentimento::__private::leave_alone(__Returned::<#returned>::PROBE.classify());
        };
    };
    body.stmts.insert(0, check);
}

/// The item without its methods' attributes, which would otherwise be expanded one by one.
pub fn without_attributes(mut item: Item) -> Item {
    let strip = |attributes: &mut Vec<_>| attributes.retain(|it| !options::is_ours(it));
    match &mut item {
        Item::Impl(item) => item.items.iter_mut().for_each(|member| {
            if let ImplItem::Fn(method) = member {
                strip(&mut method.attrs);
            }
        }),
        Item::Trait(item) => item.items.iter_mut().for_each(|member| {
            if let TraitItem::Fn(method) = member {
                strip(&mut method.attrs);
            }
        }),
        _ => {}
    }
    item
}
