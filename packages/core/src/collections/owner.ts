/**
 * The token of one batch of edits. A node that carries the token was made by that batch and may be changed in
 * place; any other is copied first. Once the token is dropped, everything that it made is immutable.
 */
export type Owner = object
