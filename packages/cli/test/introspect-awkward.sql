-- Shapes that real databases have, and that a generator can trip over.
create extension citext;
create extension hstore;
create extension ltree;
create schema "Other Side";
create type "Other Side"."Mood (v2)" as enum ('ok', 'it''s "fine"', 'back\slash', '`${x}`', '', 'NULL');
create type public.class as enum ('a', 'b');
create type public.nothing as enum ();
create type public.pair as (a int, b text);
create domain "Other Side"."Name" as varchar(8);
create domain public.short_name as "Other Side"."Name" default 'none';
create domain public."Flag" as boolean not null default false;
create domain public.year as int check (value > 1900);
create domain public.grade as public.class;
create domain public.numbers as int[];

create table "Order Details" (
  "OrderID" int generated always as identity primary key,
  "select" text not null,
  "a""b.c" text default E'it''s */ `x` ${y} \\ \n"z"',
  "2fa" boolean,
  "$price" numeric(6, 2) not null default 0,
  "__proto__" text,
  "constructor" text,
  "toString" text,
  "userId" int,
  user_id int,
  "%" int,
  "名前" text,
  "Größe" int,
  address_line_1 text,
  doubled numeric generated always as ("$price" * 2) stored,
  ticket bigserial
);
comment on table "Order Details" is E'Ends */ early?\n@ts-expect-error';
comment on column "Order Details"."select" is '@ts-expect-error `quoted` */ throw 1 /*';
create table "a:b#c~d/e@f" (id serial primary key);
create table "???" (id serial primary key);
create table "user" (id serial primary key);
create table "Other Side"."user" (id serial primary key, mood "Other Side"."Mood (v2)", class public.class);

create table every_type (
  id serial primary key,
  small smallint, big bigint, single real, exact numeric, rounded numeric(4, -2), fixed char(4), letter "char",
  cash money, span interval, short_span interval day to second(3), clock time(3), zoned_clock timetz,
  stamp timestamp(3), instant timestamptz, day date, doc json, docb jsonb, raw bytea, token uuid,
  words tsvector, address inet, bits bit(4), more_bits varbit(8), markup xml, spot point, during int4range,
  email citext, pairs hstore, path ltree, never nothing,
  mood "Other Side"."Mood (v2)", moods "Other Side"."Mood (v2)"[], grade grade, grades grade[],
  name short_name, names "Other Side"."Name"[], year year, numbers numbers, lists numbers[],
  grid int[][], tags varchar(5)[], codes char(2)[], spans interval[], days date[], docs jsonb[], couples pair[]
);
create table switches (id int primary key, label text, is_on "Flag");
create table couples (id int primary key, couple pair, label text);
create table frames (id int primary key, area box);

create table users (
  id bigserial primary key,
  email citext not null unique,
  handle varchar(20) constraint "one handle" unique deferrable,
  parent_id bigint references users on delete set null,
  deleted_at timestamp(6)
);
create unique index live_handles on users (handle) where deleted_at is null;
create unique index lower_handles on users (lower(handle));
create table profiles (user_id int primary key references users on delete cascade, bio text);
create table avatars (id serial primary key, profile_id smallint unique references profiles on delete cascade);
create table categories (code text primary key);
create table posts (
  id serial primary key,
  author_id int not null references users on delete cascade,
  created_by bigint references users on delete restrict,
  category text references categories on update cascade,
  contact citext references users (email),
  outsider_id int references "Other Side"."user",
  slug text,
  search tsvector not null,
  constraint again foreign key (author_id) references users
);
create unique index by_slug on posts (author_id, slug) include (category);
create trigger fill before insert or update on posts
  for each row execute function tsvector_update_trigger(search, 'pg_catalog.simple', slug);
create table follows (
  follower_id bigint references users on delete cascade,
  followee_id bigint references users on delete cascade,
  primary key (follower_id, followee_id)
);
create table friendships (user_id bigint references users, friend_id bigint references users, unique (user_id, friend_id));
create table categories_users (category_code text not null references categories, user_id int not null references users);
create table likes (
  user_id bigint references users on delete cascade,
  post_id int references posts on delete cascade,
  at timestamptz not null default now(),
  primary key (user_id, post_id)
);

create table shelves (position int, room text, primary key (room, position));
create table boxes (
  id serial primary key, shelf_position int not null, shelf_room text not null,
  foreign key (shelf_position, shelf_room) references shelves (position, room) on update cascade
);
create table oddities (
  id int primary key,
  seat_id int not null,
  twice int,
  foreign key (twice, twice) references likes
);
create table stores (id serial primary key, manager_id int not null);
create table staff (id serial primary key, store_id int not null references stores deferrable initially deferred);
alter table stores add foreign key (manager_id) references staff deferrable initially deferred;
create table currencies (code char(3) not null unique, name text);
create table seats (id int primary key, place int not null unique deferrable);

create table events (id bigserial, day date, user_id bigint references users, primary key (id, day))
  partition by range (day);
create table events_old partition of events for values from (minvalue) to ('2020-01-01');
create table events_new partition of events default;
create unique index on events_old (id);
alter table oddities add foreign key (seat_id) references seats on delete set null;
create table event_notes (
  id serial primary key, event_day date, event_id bigint,
  foreign key (event_day, event_id) references events (day, id) on delete cascade
);
create table cities (name text primary key);
create table capitals (country text) inherits (cities);

create table "log
*/ lines" (line text);
create table documents (body jsonb primary key);
create table bookings (id serial primary key, during tsrange, constraint no_overlap exclude using gist (during with &&));
create view active_users as select id from users;
create materialized view user_count as select count(*) from users;
