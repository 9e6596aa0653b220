// The tables of TPC-C's New-Order: one warehouse, a tenth of its rows, and the columns that the transaction uses.

export const WAREHOUSE = { id: 1, tax: '0.0700' }
export const DISTRICTS = 10
export const CUSTOMERS_PER_DISTRICT = 300
export const ITEMS = 10_000
export const FIRST_ORDER_ID = 3001

export const ORDER_SCHEMA = `
  create table warehouse (id integer primary key, tax numeric(4, 4) not null);
  create table district (
    warehouse_id integer references warehouse,
    id integer,
    tax numeric(4, 4) not null,
    next_order_id integer not null,
    primary key (warehouse_id, id)
  );
  create table customer (
    warehouse_id integer references warehouse,
    district_id integer,
    id integer,
    last_name text not null,
    credit text not null,
    discount numeric(4, 4) not null,
    primary key (warehouse_id, district_id, id),
    foreign key (warehouse_id, district_id) references district
  );
  create table item (id integer primary key, name text not null, price numeric(5, 2) not null, data text not null);
  create table stock (
    warehouse_id integer references warehouse,
    item_id integer references item,
    quantity integer not null,
    sold integer not null,
    order_count integer not null,
    dist_info text not null,
    data text not null,
    primary key (warehouse_id, item_id)
  );
  create table orders (
    warehouse_id integer,
    district_id integer,
    id integer,
    customer_id integer not null,
    entered_at timestamptz not null,
    line_count integer not null,
    primary key (warehouse_id, district_id, id),
    foreign key (warehouse_id, district_id, customer_id) references customer
  );
  create table new_order (
    warehouse_id integer,
    district_id integer,
    order_id integer,
    primary key (warehouse_id, district_id, order_id),
    foreign key (warehouse_id, district_id, order_id) references orders
  );
  create table order_line (
    warehouse_id integer,
    district_id integer,
    order_id integer,
    number integer,
    item_id integer not null,
    quantity integer not null,
    amount numeric(6, 2) not null,
    dist_info text not null,
    primary key (warehouse_id, district_id, order_id, number),
    foreign key (warehouse_id, district_id, order_id) references orders,
    foreign key (warehouse_id, item_id) references stock
  )`

export interface Warehouse {
  id: number
  tax: string
}

export interface District {
  warehouseId: number
  id: number
  tax: string
  nextOrderId: number
}

export interface Customer {
  warehouseId: number
  districtId: number
  id: number
  lastName: string
  credit: string
  discount: string
}

export interface Item {
  id: number
  name: string
  price: string
  data: string
}

export interface StockLevels {
  quantity: number
  sold: number
  orderCount: number
}

export interface Stock extends StockLevels {
  warehouseId: number
  itemId: number
  distInfo: string
  data: string
}

export interface Order {
  warehouseId: number
  districtId: number
  id: number
  customerId: number
  enteredAt: Date
  lineCount: number
}

export interface OrderKey {
  warehouseId: number
  districtId: number
  orderId: number
}

export interface LineFields {
  number: number
  itemId: number
  quantity: number
  amount: string
  distInfo: string
}
