/// The system's allocator took a quarter of the time of a create.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    pausegate::cli::main()
}
