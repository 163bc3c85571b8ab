//! `#[derive(Key)]`. A struct is stored as its fields are, in order, and an enum as its
//! discriminant. Those are also what a derived `Ord` compares.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Data, DataEnum, DeriveInput, Error, Fields, Result, parse_quote};

/// The bodies of the methods that make a type a key.
struct Bodies {
    write: TokenStream,
    read: TokenStream,
    add_shape: TokenStream,
}

pub fn expand(mut input: DeriveInput) -> Result<TokenStream> {
    if let Some(lifetime) = input.generics.lifetimes().next() {
        return Err(Error::new_spanned(lifetime, "a key owns its fields, so it takes no lifetime"));
    }
    let private = quote!(::pentimento::__private);
    let generic = input.generics.type_params().next().is_some();
    let bounds = input.generics.make_where_clause();
    if let (Data::Struct(data), true) = (&input.data, generic) {
        bounds.predicates.push(parse_quote!(Self: 'static));
        for ty in data.fields.iter().map(|field| &field.ty) {
            bounds.predicates.push(parse_quote!(#ty: #private::Field));
        }
    }
    let (Bodies { write, read, add_shape }, prefixes) = match &input.data {
        Data::Struct(data) if !data.fields.is_empty() => {
            (of_struct(&data.fields), prefixes(&input, &data.fields))
        }
        Data::Enum(data) if !data.variants.is_empty() => (of_enum(&input, data)?, quote!()),
        _ => {
            let message =
                "a key is a struct with at least one field, or an enum with at least one variant";
            return Err(Error::new_spanned(&input.ident, message));
        }
    };
    let (name, (parameters, arguments, bounds)) = (&input.ident, input.generics.split_for_impl());
    Ok(quote! {
        #[automatically_derived]
        impl #parameters #private::AsField<#name #arguments> for #name #arguments #bounds {
            fn write(&self, __bytes: &mut ::std::vec::Vec<u8>) {
                #write
            }
        }

        #[automatically_derived]
        impl #parameters #private::Field for #name #arguments #bounds {
            fn read(__bytes: &mut &[u8]) -> ::std::result::Result<Self, ::pentimento::BoxError> {
                #read
            }

            fn add_shape(__elements: &mut ::std::vec::Vec<::std::string::String>) {
                #add_shape
            }
        }

        #prefixes
    })
}

fn of_struct(fields: &Fields) -> Bodies {
    let (mut write, mut read, mut add_shape) = (quote!(), quote!(), quote!());
    for (member, ty) in fields.members().zip(fields.iter().map(|field| &field.ty)) {
        // An error about a field's type then points at that field.
        let field = quote_spanned!(ty.span()=> <#ty as ::pentimento::__private::Field>);
        write.extend(quote!(#field::append(&self.#member, __bytes);));
        read.extend(quote!(#member: #field::read(__bytes)?,));
        add_shape.extend(quote!(#field::add_shape(__elements);));
    }
    Bodies { write, read: quote!(::std::result::Result::Ok(Self { #read })), add_shape }
}

fn of_enum(input: &DeriveInput, data: &DataEnum) -> Result<Bodies> {
    if let Some(variant) = data.variants.iter().find(|it| !matches!(it.fields, Fields::Unit)) {
        let message = "a variant of a key has no fields; put them beside the enum, in a struct";
        return Err(Error::new_spanned(&variant.fields, message));
    }
    let is_u128 = |attribute: &syn::Attribute| {
        attribute.path().is_ident("repr")
            && attribute.parse_args().is_ok_and(|it: syn::Ident| it == "u128")
    };
    let number = if input.attrs.iter().any(is_u128) { quote!(u128) } else { quote!(i128) };
    let field = quote!(<#number as ::pentimento::__private::Field>);
    let variants: Vec<_> = data.variants.iter().map(|variant| &variant.ident).collect();
    let unknown = format!("`{}` has no variant with discriminant {{}}", input.ident);
    Ok(Bodies {
        write: quote! {
            let __number = match self { #(Self::#variants => Self::#variants as #number,)* };
            #field::append(&__number, __bytes);
        },
        read: quote! {
            match #field::read(__bytes)? {
                #(__number if __number == Self::#variants as #number => ::std::result::Result::Ok(Self::#variants),)*
                __number => ::std::result::Result::Err(::std::format!(#unknown, __number).into()),
            }
        },
        add_shape: quote!(__elements.push(::std::string::String::from("enum"));),
    })
}

/// Lets a tuple of a struct's first fields be a prefix of it, and text be one of a newtype of text.
fn prefixes(input: &DeriveInput, fields: &Fields) -> TokenStream {
    let (private, name) = (quote!(::pentimento::__private), &input.ident);
    let types: Vec<_> = fields.iter().map(|field| &field.ty).collect();
    let implement = |generics: syn::Generics, prefix: TokenStream, span: TokenStream| {
        let ((parameters, _, bounds), arguments) =
            (generics.split_for_impl(), input.generics.split_for_impl().1);
        quote! {
            #[automatically_derived]
            impl #parameters #private::Prefix<#name #arguments> for #prefix #bounds {
                fn span(&self) -> #private::Span {
                    #span
                }
            }
        }
    };
    if let [only] = types[..] {
        let mut generics = input.generics.clone();
        generics.params.insert(0, parse_quote!('__text));
        generics
            .make_where_clause()
            .predicates
            .push(parse_quote!(&'__text str: #private::Prefix<#only>));
        return implement(
            generics,
            quote!(&'__text str),
            quote!(#private::Prefix::<#only>::span(self)),
        );
    }
    let of_length = |length: usize| {
        let (mut generics, types) = (input.generics.clone(), &types[..length]);
        let given: Vec<_> = (0..length).map(|place| format_ident!("__Given{place}")).collect();
        for (given, ty) in given.iter().zip(types) {
            generics.params.push(parse_quote!(#given: #private::AsField<#ty>));
        }
        let places = (0..length).map(syn::Index::from);
        let span = quote! {
            let mut __bytes = ::std::vec::Vec::new();
            #(#private::AsField::<#types>::write(&self.#places, &mut __bytes);)*
            #private::starting_with(__bytes)
        };
        implement(generics, quote!((#(#given,)*)), span)
    };
    (1..types.len()).map(of_length).collect()
}
