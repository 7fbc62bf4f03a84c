// One tile of a slab that is being made.
struct Visit {
    int slab;  // among those that are made together
    int batch, tile, panels;
    int first_place;    // its pairs' blocks start at these rows
    int first_panel;    // in the plan's lanes
    int first_segment;  // its segments are one for each panel
};

constexpr u32 NOWHERE = 0xffffffffu;
